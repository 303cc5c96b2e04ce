from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ehms.assets.route.orders import OrderNumber, OrderSpec, make_order
from ehms.assets.route.physics import Route
from ehms.assets.route.plant import RouteStage, Unit
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.steps import Steps
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Kilowatts, Seconds


class UnitSpec(Spec):
    """What a unit does not say, it takes from its stage."""

    power: Kilowatts | None = None
    """While it works."""
    turn_down: Kilowatts | None = None
    """By how much its power can be cut for a reserve call. Its work then slows in proportion."""
    setup: Seconds | None = None
    """How long it is held after each order, or after each group."""


def _named(written: Any) -> Any:
    if isinstance(written, list) and all(isinstance(name, str | int) for name in written):
        if len(set(written)) < len(written):
            raise InputError("a name is listed twice")
        return {name: {} for name in written}
    return written


class StageSpec(UnitSpec):
    units: Annotated[
        dict[Name, UnitSpec],
        Field(min_length=1),
        BeforeValidator(_named, json_schema_input_type=list[str] | dict[str, UnitSpec]),
    ]
    transfer: Seconds = 0.0
    """The time to the next stage."""
    longest_wait: Seconds | None = None
    """The longest time from the end of this stage to the start of the next, the transfer included."""
    unbroken: bool = False
    """On the last stage: the orders of a group follow each other on one unit, without a break."""

    @model_validator(mode="after")
    def _can_wait_for_its_transfer(self) -> Self:
        if self.longest_wait is not None and self.longest_wait < self.transfer:
            raise SpecError("is less than the 'transfer'", "longest_wait")
        return self


class RouteSpec(ElectricalSpec):
    """Stages that every order passes through in turn."""

    stages: Annotated[dict[Name, StageSpec], Field(min_length=1)]
    orders: dict[OrderNumber, OrderSpec] = Field(default_factory=dict)
    """By number. Each is made once. Others arrive as messages."""


def _stage(position: int, name: str, spec: StageSpec, is_last: bool) -> RouteStage:
    if spec.unbroken and not is_last:
        raise SpecError("is possible on the last stage only", "unbroken")
    for key in ("transfer", "longest_wait") if is_last else ():
        if key in spec.model_fields_set:
            raise SpecError("has no meaning on the last stage", key)
    units = []
    for unit, written in spec.units.items():
        merged = spec.model_copy(update={key: getattr(written, key) for key in written.model_fields_set})
        if merged.power is None:
            raise InputError("the key 'power' is missing")
        if merged.turn_down and (merged.turn_down > merged.power or spec.unbroken):
            raise SpecError("must not be more than the power, nor on an unbroken stage", "turn_down")
        units.append(Unit(unit, position, merged.power, merged.turn_down or 0.0, merged.setup or 0.0))
    return RouteStage(name, tuple(units), spec.transfer, spec.longest_wait, spec.unbroken)


def build(name: str, spec: RouteSpec, context: Context) -> Route:
    stages: list[RouteStage] = []
    for position, (key, stage) in enumerate(spec.stages.items()):
        with at("stages", key):
            taken = {unit.name for earlier in stages for unit in earlier.units} | (spec.stages.keys() - {key})
            for unit in taken & stage.units.keys():
                raise SpecError("this name is already taken by a stage or unit", "units", unit)
            stages.append(_stage(position, key, stage, position == len(spec.stages) - 1))
    orders = []
    for number, order in spec.orders.items():
        with at("orders", str(number)):
            orders.append(make_order(number, order, stages, context.zone))
    return Route(name, tuple(stages), orders, Steps(context.step, context.zone), context.horizon)


KIND = Kind(RouteSpec, build, order=80)
