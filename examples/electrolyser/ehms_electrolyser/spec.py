from ehms.assets.parts.switching.spec import SwitchingSpec
from ehms.plugin import (
    Amount,
    Between,
    Context,
    ElectricalSpec,
    InputError,
    Kilowatts,
    Kind,
    Name,
    Resource,
    Seconds,
    at,
)
from ehms_electrolyser.physics import Electrolyser, Stack


class ElectrolyserSpec(SwitchingSpec, ElectricalSpec):
    """Makes hydrogen, once it has warmed up."""

    fills: Name
    """The store that takes its hydrogen."""
    rate: Between
    """While it produces, such as '4 .. 20 kg/h'."""
    energy: Amount
    """For each amount made, such as '55 kWh/kg'."""
    warm_up: Seconds
    """The time from a start until it can produce."""
    heating_power: Kilowatts
    """What it draws while it is on and does not produce."""


def build(name: str, spec: ElectrolyserSpec, context: Context) -> Electrolyser:
    with at("fills"):  # an InputError in this block points at that key's line
        store = context.find(spec.fills, Resource)
    with at("rate"):
        low, high = spec.rate.to(f"{store.unit}/h")
        if low <= 0:
            raise InputError("the least rate must be above zero")
    with at("energy"):
        kwh_per_unit = spec.energy.to(f"kWh/{store.unit}")
    stack = Stack(low, high, kwh_per_unit, spec.warm_up, spec.heating_power)
    return Electrolyser(name, spec.switching(name, context), stack, store)


KIND = Kind(ElectrolyserSpec, build)
