"""Takes orders from messages and files to their assets, and tells their senders what becomes of them."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from ehms.control.inputs.estimator import Estimator
from ehms.control.triggers import Reason, Triggers
from ehms.domain.order import LONGEST_ID, OrderStatus, OrderTerms, Origin, checked_id
from ehms.errors import InputError, suggest
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.planning.plan import Plan, PlannedOrder
from ehms.plugin.capabilities import MadeToOrder, TakesOrders
from ehms.plugin.messages import ORDERS, Report
from ehms.series.clock import Instant, parse_time

Key: TypeAlias = tuple[str, str]
"""An asset and the id of one of its orders."""

_DOCUMENT = "orders"
# While the link is down, about this many answers to messages wait for it.
_MOST_WAITING = 5000


class _Told(NamedTuple):
    """What the last answer said of an order."""

    status: str
    terms: list[float | None]
    finish: Instant | None
    is_late: bool

    @classmethod
    def of(cls, order: OrderStatus) -> "_Told":
        is_late = (
            order.finish is not None and order.due is not None and round(order.finish) > round(order.due)
        )
        return cls(order.status, [order.amount, order.due, order.priority], order.finish, is_late)

    def is_outdated_by(self, news: "_Told", seconds: float) -> bool:
        if self.finish is None or news.finish is None:
            return self != news
        return self._replace(finish=news.finish) != news or abs(news.finish - self.finish) >= seconds


class Orders:
    def __init__(self, estimator: Estimator, record: Recorder, triggers: Triggers) -> None:
        self.site, self.estimator, self.record, self.triggers = estimator.site, estimator, record, triggers
        self.faults: dict[Origin, str] = {}
        """Why a file's orders cannot be used."""
        self._assets, self._stores = self.site.having(TakesOrders), self.site.having(MadeToOrder)
        saved = (record.history.load(_DOCUMENT) or (0, {}))[1]
        self._told = {(asset, key): _Told(*told) for asset, key, *told in saved.get("told", ())}
        self._owed: set[Key] = set()
        self._refusals: deque[dict[str, Any]] = deque(maxlen=_MOST_WAITING)
        self._plan: Plan | None = None
        self._planned: dict[Key, tuple[PlannedOrder, Instant | None, Instant | None]] = {}
        self._seen: tuple[int, int] | None = None
        self._read: tuple[int, int] | None = None
        """The orders file's version when it was last looked at, and when it was last read."""
        if self.site.orders_file is None:
            self._relist(Origin.ORDERS_FILE, dict)
        self._relist(Origin.SITE_FILE, lambda: {name: store.listed for name, store in self._stores.items()})

    def receive(self, now: Instant, asset: str, body: Any) -> list[str]:
        """Returns the ids that the message names. Raises InputError to refuse it as a whole."""
        if (topic := f"{ORDERS}{asset}") not in self.site.topics:
            names = [known.removeprefix(ORDERS) for known in self.site.topics if known.startswith(ORDERS)]
            raise InputError(f"there is no store or route '{asset[:LONGEST_ID]}'{suggest(asset, names)}")
        if self.estimator.notify(now, topic, body):
            self.triggers.add(Reason.NEW_ORDERS if asset in self._stores else Reason.NOTIFICATION, topic)
        self.record.write(History.add_notice, now, topic, body)
        if len(self._owed) < _MOST_WAITING:
            self._owed |= {(asset, key) for key in _ids(body)}
        return _ids(body)

    def refuse(self, asset: str, body: Any, cause: str) -> None:
        reason = "; ".join(cause.splitlines()[:3])[:1000]
        for key in _ids(body) or [None]:  # type: ignore[list-item]
            self._refusals.append(
                {"asset": asset[:LONGEST_ID], "id": key, "accepted": False, "reason": reason}
            )

    def read_file(self) -> None:
        """A changed file is read once it has stayed the same between two looks, as its writer is done."""
        if (file := self.site.orders_file) is None:
            return
        before, self._seen = self._seen, file.version()
        if self._seen == self._read or before not in (None, self._seen):
            return
        self._read = self._seen
        if self._relist(Origin.ORDERS_FILE, file.read):
            self.triggers.add(Reason.NEW_ORDERS, f"{file.path.name} was read again")

    def _relist(self, origin: Origin, read: Callable[[], Mapping[str, Mapping[str, OrderTerms]]]) -> bool:
        """Whether any order has changed."""
        try:
            changed = self.site.relisted(self.record.now(), self.estimator.snapshot().states, origin, read())
        except InputError as error:
            self.faults[origin] = f"{error}; the {origin}'s orders stay as they were"
            return False
        self.faults.pop(origin, None)
        self.estimator.restate(changed)
        return bool(changed)

    def follow(self, plan: Plan) -> None:
        """Count what is made from now on for the orders in the sequence of this plan."""
        snapshot = self.estimator.snapshot()
        for name in self._stores.keys() & {order.asset for order in plan.orders}:
            ids = [order.id for order in plan.orders if order.asset == name]
            self.estimator.restate(
                {name: self._stores[name].resequenced(snapshot, ids).model_dump(mode="json")}
            )

    def current(self, plan: Plan | None) -> list[OrderStatus]:
        """Every order that is known. An open one has the finish that the plan expects, if any."""
        if plan is not self._plan:
            self._plan = plan
            self._planned = {
                (order.asset, order.id): (order, *(t and parse_time(t) for t in (order.due, order.finish)))  # type: ignore[misc]
                for order in (plan.orders if plan else ())
            }
        snapshot = self.estimator.snapshot()
        return [
            self._as_planned(order) for asset in self._assets.values() for order in asset.orders(snapshot)
        ]

    def _as_planned(self, order: OrderStatus) -> OrderStatus:
        if order.status != "open" or (order.asset, order.id) not in self._planned:
            return order
        planned, due, finish = self._planned[order.asset, order.id]
        is_same = math.isclose(planned.amount or 0, order.amount or 0, rel_tol=1e-8) and (
            (planned.priority, due) == (order.priority, order.due and round(order.due))
        )
        return replace(order, finish=finish, is_estimate=planned.beyond_plan) if is_same else order

    def answer(
        self, now: Instant, plan: Plan | None, is_planning: bool, send: Callable[[Report], bool]
    ) -> None:
        """Send what is news. An answer that the link does not take is tried again."""
        while self._refusals and send(Report("orders/response", self._refusals[0])):
            self._refusals.popleft()
        orders = {(order.asset, order.id): order for order in self.current(plan)}
        told = {key: said for key, said in self._told.items() if key in orders}
        # An asset may take an order without keeping it, as when it is told to cancel one that it never had.
        for asset, unknown in sorted(self._owed - orders.keys()):
            if send(Report("orders/response", {"asset": asset, "id": unknown, "accepted": True})):
                self._owed.discard((asset, unknown))
        for key, order in orders.items():
            is_unplanned = order.status == "open" and order.finish is None and not order.is_estimate
            news = _Told.of(order)
            if is_unplanned and key in told:  # what was said stands, until a plan says otherwise
                news = news._replace(finish=told[key].finish, is_late=told[key].is_late)
            is_news = key not in told or told[key].is_outdated_by(news, self.site.control.step)
            if (is_news or key in self._owed) and not (is_unplanned and is_planning):
                body = {**PlannedOrder.of(order, self.site).model_dump(), "accepted": True}
                if not send(Report("orders/response", body)):
                    break
                told[key] = _Told.of(order)
                self._owed.discard(key)
        if told != self._told:
            self._told = told
            self.record.save(_DOCUMENT, now, {"told": [[*key, *said] for key, said in told.items()]})


def _ids(body: Any) -> list[str]:
    """They are read leniently, so that the sender of a message that is refused can be answered."""
    if not isinstance(body, dict):
        return []
    named = [body.get("id")]
    for key in ("orders", "cancel"):
        named += list(body[key]) if isinstance(body.get(key), dict | list) else []
    ids = []
    for written in named:
        with suppress(InputError):
            ids.append(checked_id(written))
    return list(dict.fromkeys(ids))
