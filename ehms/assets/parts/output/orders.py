"""A store's orders, and how messages and files change them."""

from collections.abc import Iterable, Mapping
from typing import Self

from ehms.domain.order import OrderTerms, Origin
from ehms.errors import InputError
from ehms.plugin.state import State
from ehms.series.clock import CalendarTime, Instant

MOST_OPEN = 1000
# This many orders that are done or cancelled are remembered, so that one sent again is not made twice.
_REMEMBERED = 500
# An order is done once less than this share is missing. A plant reports its rates to only a few digits.
_COMPLETE = 1e-4


class Order(State):
    id: str
    amount: float
    due: CalendarTime
    priority: int
    origin: Origin
    received: Instant
    """What was made before this does not count for it."""
    made: float = 0.0
    finish: CalendarTime | None = None
    is_withdrawn: bool = False
    """Whether it was cancelled, or its row has left its file."""

    @property
    def is_open(self) -> bool:
        return self.finish is None and not self.is_withdrawn

    @property
    def remaining(self) -> float:
        return max(self.amount - self.made, 0.0)

    @property
    def tolerance(self) -> float:
        return _COMPLETE * self.amount

    @property
    def terms(self) -> OrderTerms:
        return OrderTerms(self.amount, self.due, self.priority)

    def on_terms(self, terms: OrderTerms, origin: Origin, now: Instant) -> Self:
        """What was made for it still counts. So a larger amount opens it again, for the difference."""
        changes = {**vars(terms), "origin": origin, "is_withdrawn": False, "finish": None}
        order = self.model_copy(update=changes if self.is_open else {**changes, "received": now})
        is_complete = order.remaining <= order.tolerance
        return order.model_copy(update={"finish": self.finish or now}) if is_complete else order


def after_message(
    orders: Iterable[Order], given: Mapping[str, OrderTerms], cancelled: Iterable[str], now: Instant
) -> tuple[Order, ...]:
    """Raises InputError to refuse the whole message."""
    known = {order.id: order for order in orders}
    for key in (*cancelled, *given):
        if (order := known.get(key)) and order.origin != Origin.MESSAGE and not order.is_withdrawn:
            raise InputError(f"order '{key}' is listed in the {order.origin}; change it there")
    for key in cancelled:
        if key not in known:
            raise InputError(f"there is no order '{key}' to cancel")
        if known[key].finish is not None:
            raise InputError(f"order '{key}' is done, and can no longer be cancelled")
        known[key] = known[key].model_copy(update={"is_withdrawn": True})
    for key in given:
        if (order := known.get(key)) and order.is_withdrawn and order.finish is None:
            raise InputError(f"order '{key}' was cancelled; give a new order a new id")
    return _with_terms(known, given, Origin.MESSAGE, now)


def after_listing(
    orders: Iterable[Order], listed: Mapping[str, OrderTerms], origin: Origin, now: Instant
) -> tuple[Order, ...]:
    """An order that is no longer listed is cancelled. If it comes back, it goes on where it was."""
    known = {}
    for order in orders:
        has_left = order.origin == origin and order.id not in listed
        known[order.id] = order.model_copy(update={"is_withdrawn": True}) if has_left else order
    return _with_terms(known, listed, origin, now)


def _with_terms(
    known: dict[str, Order], given: Mapping[str, OrderTerms], origin: Origin, now: Instant
) -> tuple[Order, ...]:
    for key, terms in given.items():
        if key in known:
            known[key] = known[key].on_terms(terms, origin, now)
        else:
            known[key] = Order(id=key, origin=origin, received=now, **vars(terms))
    if (count := sum(order.is_open for order in known.values())) > MOST_OPEN:
        raise InputError(f"{count:,} orders would be open, and a store takes {MOST_OPEN:,} at most")
    return arranged(known.values())


def arranged(orders: Iterable[Order]) -> tuple[Order, ...]:
    """Closed orders first, as they closed, and without the oldest. Those that a file still lists are kept."""
    ordered = sorted(orders, key=lambda order: order.is_open)
    past = [o.id for o in ordered if not o.is_open and (o.is_withdrawn or o.origin == Origin.MESSAGE)]
    forgotten = set(past[:-_REMEMBERED])
    return tuple(order for order in ordered if order.id not in forgotten)
