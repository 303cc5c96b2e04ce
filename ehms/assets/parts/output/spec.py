"""Amounts and orders, as the site file and messages give them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, tzinfo
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from ehms.assets.parts.output.dues import Due, Quota
from ehms.assets.parts.output.orders import MOST_OPEN, Order
from ehms.domain.order import PRIORITIES, OrderTerms, checked_id
from ehms.domain.soft_constraint import DEFAULT_PRIORITY
from ehms.errors import InputError
from ehms.plugin.capabilities import Notice
from ehms.plugin.context import Context
from ehms.series.calendar import Period, Recurring, parse_clock
from ehms.series.clock import parse_time
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import NOT_BOOLEAN, Amount, Text, Texts, Unit, one_or_more, positive
from ehms.units import Quantity, factor


class ProduceSpec(Spec):
    """An amount that must flow into the store in time."""

    amount: Amount
    per: Period | None = None
    """Due in every day, week (from Monday) or month. Without it, due once."""
    by: Text | None = None
    """The deadline: a time of day with `per`, else a date and time."""
    opens: Text | None = Field(None, alias="from")
    """What is made before this does not count. Written like `by`."""
    days: Texts | None = None
    """With 'per: day', the weekdays on which it is due, such as 'mon-fri'."""

    def build(self, unit: str, context: Context) -> Due | Quota:
        with at("amount"):
            amount = self.amount.to(unit)
        if self.days is not None and self.per != "day":
            raise SpecError("needs 'per: day'", "days")
        if self.per is None:
            if self.by is None:
                raise InputError(
                    "needs 'per' or a deadline, such as '25 t per day' or '40 t by 2026-07-01T12:00'"
                )
            with at("from"):
                opens = parse_time(self.opens, context.zone) if self.opens else 0.0
            with at("by"):
                if ":" not in self.by:
                    raise InputError(f"'{self.by}' needs a time of day as well")
                if (deadline := parse_time(self.by, context.zone)) <= opens:
                    raise InputError("must be later than 'from'")
            return Due(amount, opens, deadline)
        with at("days"):
            days = Recurring() if self.days is None else Recurring.parse(",".join(self.days))
            if days != Recurring(weekdays=days.weekdays):
                raise InputError("name weekdays only")
        with at("from"):
            first_minute = parse_clock(self.opens or "00:00")
        with at("by"):
            last_minute = parse_clock(self.by or "24:00")
        return Quota(amount, self.per, first_minute, last_minute, days.weekdays, context.zone)


def _spelled_out(written: Any) -> Any:
    """From "25 t per day", "10 t per day by 12:00" or "40 t by 2026-07-01T12:00"."""
    if not isinstance(written, str | int | float):
        return written
    match = re.fullmatch(
        r"(?P<amount>.*?)(?:(?:\s+per\s+|/)(?P<per>\w+))?(?:\s+by\s+(?P<by>.+))?", str(written)
    )
    parts = {key: value for key, value in match.groupdict().items() if value} if match else {}
    if parts.get("per") == "d":
        parts["per"] = "day"
    return parts


Produce = Annotated[ProduceSpec, BeforeValidator(_spelled_out, json_schema_input_type=str | ProduceSpec)]
Produces = Annotated[list[Produce], one_or_more(Produce)]


def build_dues(key: str, entries: Sequence[ProduceSpec], unit: str, context: Context) -> list[Due | Quota]:
    dues = []
    for index, entry in enumerate(entries):
        with at(key, index):
            dues.append(entry.build(unit, context))
    return dues


OrderId = Annotated[str, BeforeValidator(checked_id, json_schema_input_type=str | int)]


def _not_a_number(written: Any) -> Any:
    if not isinstance(written, str | date):
        raise InputError("expected a date and time, such as 2026-07-01T14:00")
    return written


_DueTime = Annotated[Text, BeforeValidator(_not_a_number)]
_Priority = Annotated[int, Field(ge=PRIORITIES[0], le=PRIORITIES[-1]), NOT_BOOLEAN]


class StoreOrderSpec(Spec):
    """An amount to make once, besides the other orders."""

    amount: Amount
    """Without a unit, it is in `unit`, or else in that of the store."""
    unit: Unit | None = None
    """The unit of an amount that is a bare number."""
    due: _DueTime
    """When it must be finished, as a date and time."""
    priority: _Priority = DEFAULT_PRIORITY
    """From 1, the highest, to 5. When not all orders can be on time, the higher priority goes first."""


class SentOrder(Spec):
    """An order in a message. One that is known keeps the terms that are left out."""

    amount: Amount | None = None
    unit: Unit | None = None
    due: _DueTime | None = None
    priority: _Priority | None = None


class OrdersNotice(Notice):
    orders: dict[OrderId, SentOrder] = Field(default_factory=dict, max_length=MOST_OPEN)
    cancel: list[OrderId] = Field(default_factory=list, max_length=MOST_OPEN)

    @model_validator(mode="before")
    @classmethod
    def _from_one_order(cls, body: Any) -> Any:
        """A message may be a single order with its `id`, or `id` and `cancel`."""
        if not isinstance(body, dict) or body.keys() <= cls.model_fields.keys():
            return body
        if "id" not in body:
            raise InputError("expected an order with its 'id', or 'orders' and 'cancel'")
        with at("id"):
            key = checked_id(body["id"])
        if body.get("cancel") is True:
            return {"cancel": [key]}
        is_not_cancelled = body.get("cancel") is False
        rest = body.keys() - {"id", *["cancel"] * is_not_cancelled}
        return {"orders": {key: {name: value for name, value in body.items() if name in rest}}}


def order_terms(
    specs: Mapping[str, StoreOrderSpec | SentOrder], unit: str, zone: tzinfo, known: Iterable[Order] = ()
) -> dict[str, OrderTerms]:
    terms, before = {}, {order.id: vars(order.terms) for order in known}
    for key, spec in specs.items():
        given = dict(before.get(key, {}))
        if spec.amount is not None:
            with at("orders", key, "amount"):
                given["amount"] = positive(_amount(spec.amount, spec.unit, unit))
        elif spec.unit and key in before:
            raise SpecError("needs an 'amount'", "orders", key, "unit")
        if spec.due is not None:
            with at("orders", key, "due"):
                given["due"] = parse_time(spec.due, zone)
        if spec.priority is not None:
            given["priority"] = spec.priority
        for missing in (name for name in ("amount", "due") if name not in given):
            cause = f"the key '{missing}' is missing"
            raise SpecError(cause, "orders", key) if len(specs) > 1 else InputError(cause)
        terms[key] = OrderTerms(**given)
    return terms


def _amount(amount: Quantity, stated: str | None, wanted: str) -> float:
    if amount.unit and stated and factor(amount.unit, stated) != 1:
        raise InputError(f"is in {amount.unit}, but 'unit' is {stated}; remove one")
    return Quantity(amount.value, amount.unit or stated or wanted).to(wanted)
