from typing import Self

from pydantic import model_validator

from ehms.assets.carrier.physics import Carrier, Fuel
from ehms.assets.store.physics import Store
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import Kilowatts
from ehms.units import converts, factor

ELECTRICITY = "electricity"


class CarrierSpec(Spec):
    """A network for heat, cold or gas. What flows in must flow out; a tank can lie on it."""

    demand: Timed | None = None
    """What the site draws from it besides the assets, such as '120 kW'."""
    vents: bool = False
    """Whether a surplus can be let go."""
    price: Timed | None = None
    """Makes it a resource that is bought, such as gas at '6 ct/kWh'."""
    limit: Kilowatts | None = None
    """With `price`: the most that can be bought at a time."""

    @model_validator(mode="after")
    def _bought_or_balanced(self) -> Self:
        if self.price is None and self.limit is not None:
            raise SpecError("has no meaning without 'price'", "limit")
        if self.price is not None and self.vents:
            raise SpecError("has no meaning with 'price'", "vents")
        return self


def build(name: str, spec: CarrierSpec, context: Context) -> Store:
    if name == ELECTRICITY:
        raise InputError("electricity is the grid's own carrier; it needs no entry")
    with at("demand"):
        demand = None if spec.demand is None else bind(spec.demand, "kW", context)
    if spec.price is None:
        return Carrier(name, "kWh", context.zone, capacity=0.0, demand=demand, vents=spec.vents)
    with at("price"):
        price = bind(spec.price, f"{context.currency}/kWh", context, signed=True)
    return Fuel(name, context.zone, price, demand, spec.limit)


def per_kwh(name: str, context: Context) -> float:
    """What a kWh is in the unit of a carrier, or of a store that holds energy."""
    unit = context.find(name, Store if name in context.assets else Carrier).unit
    if not converts(unit, "kWh"):
        raise InputError(f"'{name}' holds {unit}, not energy; list it under 'carriers', or use a process")
    return factor("kWh", unit)


KIND = Kind(CarrierSpec, build, order=20)
