"""An order as the site file or a message gives it."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Annotated

from pydantic import Field

from ehms.assets.route.plant import Order, RouteStage
from ehms.errors import InputError, suggest
from ehms.plugin.capabilities import Notice
from ehms.series.clock import parse_time
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import PositiveSeconds, Text

OrderNumber = Annotated[int, Field(ge=1, lt=2**31)]


class OrderSpec(Spec):
    durations: dict[Name, PositiveSeconds]
    """Per stage, or per unit where units differ. If a stage lists units only, the others cannot take it."""
    group: Name | None = None
    """On an unbroken stage, a group's orders are worked in the order in which they were given."""
    release: Text | None = None
    """Its earliest start."""
    due: Text | None = None
    """When it must be finished. Default: one horizon after it is first seen, or after its release."""


class OrdersNotice(Notice):
    orders: dict[OrderNumber, OrderSpec] = Field(default_factory=dict, max_length=1000)
    cancel: list[OrderNumber] = Field(default_factory=list)


def make_order(number: int, spec: OrderSpec, stages: Sequence[RouteStage], zone: tzinfo) -> Order:
    names = [name for stage in stages for name in (stage.name, *(unit.name for unit in stage.units))]
    for key in spec.durations.keys() - set(names):
        raise SpecError(f"there is no stage or unit '{key}'{suggest(key, names)}", "durations", key)
    durations = {}
    for stage in stages:
        by_unit = {
            unit.name: spec.durations.get(unit.name, spec.durations.get(stage.name)) for unit in stage.units
        }
        if not any(by_unit.values()):
            raise SpecError(f"lacks the stage '{stage.name}'", "durations")
        durations.update({unit: seconds for unit, seconds in by_unit.items() if seconds})
    if spec.group and not stages[-1].unbroken:
        raise SpecError("has a meaning only with an 'unbroken' last stage", "group")
    with at("release"):
        release = parse_time(spec.release, zone) if spec.release else 0.0
    with at("due"):
        due = parse_time(spec.due, zone) if spec.due else None
        if due is not None and due <= release:
            raise InputError("must be later than 'release'")
    return Order(number=number, durations=durations, group=spec.group, due=due, ready=release)
