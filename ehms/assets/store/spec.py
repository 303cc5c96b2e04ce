from typing import Self

from pydantic import Field, model_validator

from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.curves.spec import CurvedSpec, CurveSpec, Power
from ehms.assets.parts.decay import leak_rate
from ehms.assets.parts.output.physics import Requirements
from ehms.assets.parts.output.spec import OrderId, Produces, StoreOrderSpec, build_dues, order_terms
from ehms.assets.store.physics import Store, StorePower
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import SpecError, at
from ehms.spec.fields import Amount, Loss, Range, Signed, Unit
from ehms.units import Quantity, converts, involves_money

_LEVELS = ("capacity", "min", "max", "initial", "final", "final_max")


class StoreSpec(CurvedSpec):
    """A place for one material."""

    unit: Unit | None = None
    """The unit of its level, also in telemetry. Default: that of its first amount."""
    capacity: Amount | None = None
    """What it can physically hold. Default: no limit."""
    min: Amount | None = None
    """The level to stay above."""
    max: Amount | None = None
    """The level to stay below."""
    initial: Amount | None = None
    """Its level while none has been measured. Default: `min`, or empty."""
    final: Amount | None = None
    """The least level at the end of each plan. Default: `initial`, if it is both filled and drawn from."""
    final_max: Amount | None = None
    """The highest level at the end of each plan."""
    loss: Loss | None = None
    """The share of its content that it loses, such as '1 %/h'."""
    storable: bool = True
    """False: what flows in must flow out at once."""
    unlimited: bool = False
    """True: a source that never runs out, or a sink that never fills."""
    demand: Timed | None = None
    """What the outside draws from it, such as '120 m3/h'."""
    inflow: Timed | None = None
    """What flows in from outside and cannot be stopped, such as '300 m3/h'. What does not fit spills."""
    produce: Produces = Field(default_factory=list)
    """What must be made, such as '25 t per day'."""
    orders: dict[OrderId, StoreOrderSpec] | None = None
    """Orders by their id."""
    power: Power = ()
    """Fixed ('2 kW'), per amount held ('0.1 kW/t'), per amount put in ('1 kWh/t'), a sum or a curve."""
    price: Signed | None = None
    """Its worth, such as '710 USD/t': what is taken costs this, and what is made earns it."""
    holding_cost: Amount | None = None
    """For what it holds, such as '0.2 USD/t/day'."""
    measured: bool | None = None
    """Whether its level is reported, and needed to command the plant. Default: if it has a capacity."""

    @model_validator(mode="after")
    def _keys_fit_the_sort_of_store(self) -> Self:
        if self.unlimited and not self.storable:
            raise SpecError("has no meaning with 'unlimited: true'", "storable")
        if self.heats:
            raise SpecError("is not possible for a store; add its heat to the zone's 'gains'", "heats")
        if self.unlimited and self.inflow is not None:
            raise SpecError("has no meaning with 'unlimited: true'", "inflow")
        sort = "unlimited: true" if self.unlimited else None if self.storable else "storable: false"
        for key in (*_LEVELS, "measured", "holding_cost", "loss"):
            if sort and getattr(self, key) is not None:
                raise SpecError(f"has no meaning with '{sort}'", key)
        return self


def _unit(spec: StoreSpec) -> str:
    amounts = [*(getattr(spec, key) for key in _LEVELS), *(due.amount for due in spec.produce)]
    amounts += [order.amount for order in (spec.orders or {}).values()]
    unit = spec.unit or next((amount.unit for amount in amounts if amount and amount.unit), None)
    if not unit:
        raise InputError("needs a unit: give 'unit: t', say, or a capacity such as '6 t'")
    if any(converts(f"({unit}) h", amount) for amount in ("t", "m3", "pcs", "kWh")):
        raise InputError(f"{unit} is a rate, but a store holds an amount, such as t, m3 or kWh")
    if involves_money(unit) or converts(unit, ""):
        raise InputError(f"a store cannot hold '{unit}'; give an amount, such as t, m3, kWh or pcs")
    return unit


def _levels(spec: StoreSpec, unit: str) -> dict[str, float]:
    levels = {}
    for key in _LEVELS:
        if (amount := getattr(spec, key)) is not None:
            with at(key):
                levels[key] = amount.to(unit)
    orders = [(key, "capacity") for key in _LEVELS[1:]]
    orders += [("min", "max"), ("final", "max"), ("final", "final_max")]
    for low, high in orders:
        if low in levels and high in levels and levels[low] > levels[high]:
            raise SpecError(f"{getattr(spec, low)} is more than '{high}' ({getattr(spec, high)})", low)
    return levels


def _power(terms: tuple[Quantity, ...], unit: str) -> StorePower:
    parts = dict.fromkeys(("kW", f"kW/({unit})", f"kWh/({unit})"), 0.0)
    for term in terms:
        part = next((part for part in parts if converts(term.unit, part)), None)
        if part is None:
            raise InputError(f"'{term}' is not a power; give it in kW, kW/{unit} or kWh/{unit}")
        parts[part] += term.to(part)
    return StorePower(*parts.values())


def _curves(spec: StoreSpec, power: StorePower, span: Range, context: Context) -> PowerCurves | None:
    if not span.high and (
        isinstance(spec.power, CurveSpec) or spec.reactive_power is not None or spec.controls
    ):
        raise InputError("a store needs a 'capacity' to have curves")
    written = spec.power if isinstance(spec.power, CurveSpec) else (power.fixed, power.per_held)
    return spec.curves(written, "level", span, context)


def build(name: str, spec: StoreSpec, context: Context) -> Store:
    unit = _unit(spec)
    levels = _levels(spec, unit)
    with at("power"):
        power = _power(() if isinstance(spec.power, CurveSpec) else spec.power, unit)
        if power.per_held and spec.unlimited:
            raise InputError("an unlimited store has no level that power could depend on")
    if curves := _curves(spec, power, Range(0, levels.get("capacity", 0), unit), context):
        power = StorePower(0, 0, power.per_inflow)
    with at("demand"):
        demand = None if spec.demand is None else bind(spec.demand, f"({unit})/h", context)
    with at("inflow"):
        inflow = None if spec.inflow is None else bind(spec.inflow, f"({unit})/h", context)
    with at("price"):
        price = spec.price.to(f"{context.currency}/({unit})") if spec.price else 0.0
    with at("holding_cost"):
        holding_cost = spec.holding_cost.to(f"{context.currency}/({unit})/h") if spec.holding_cost else 0.0
    orders = None if spec.orders is None else order_terms(spec.orders, unit, context.zone)
    return Store(
        name,
        unit,
        context.zone,
        capacity=levels.get("capacity") if spec.storable else 0.0,
        band=(levels.get("min"), levels.get("max")),
        initial=levels.get("initial", levels.get("min", 0.0)),
        final=levels.get("final"),
        final_max=levels.get("final_max"),
        leak=leak_rate(spec.loss or 0),
        unlimited=spec.unlimited,
        measured=bool(levels.get("capacity")) if spec.measured is None else spec.measured,
        demand=demand,
        inflow=inflow,
        required=Requirements(build_dues("produce", spec.produce, unit, context), orders),
        power=power,
        curves=curves,
        price=price,
        holding_cost=holding_cost,
    )


KIND = Kind(StoreSpec, build, order=10)
