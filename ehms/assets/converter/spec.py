from typing import Annotated, Any

from pydantic import Field, PlainValidator

from ehms.assets.carrier.spec import ELECTRICITY, per_kwh
from ehms.assets.parts.ramp.spec import RampSpec
from ehms.assets.parts.switching.spec import MachineSpec
from ehms.assets.process.physics import Converter, Linear
from ehms.errors import InputError
from ehms.plugin.bias import POWER, StatedValue
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import Name, SpecError, at
from ehms.spec.electrical import ElectricalSpec
from ehms.spec.fields import Between, Range, not_negative, positive, written_as
from ehms.units import Quantity

_HIGHEST_COP = 20


def _yield(written: Any) -> float:
    if (ratio := positive(not_negative(written).to(""))) > _HIGHEST_COP:
        raise InputError(f"no machine yields {ratio:g} times what it takes; did you mean '{written} %'?")
    return ratio


class ConverterSpec(MachineSpec, RampSpec, ElectricalSpec):
    """A chiller, boiler, heat pump or CHP unit."""

    takes: Name = ELECTRICITY
    """The carrier that drives it. Default: electricity."""
    makes: dict[Name, Annotated[float, PlainValidator(_yield), written_as("92 %", "4.5")]] = Field(
        min_length=1
    )
    """Per carrier, or 'electricity', what it yields of what it takes: an efficiency or a COP."""
    output: Between
    """Of the first carrier that it makes, while on, such as '0 .. 500 kW'."""


def build(name: str, spec: ConverterSpec, context: Context) -> Converter:
    with at("output"):
        low, high = spec.output.to("kW")
        positive(high)
    if spec.takes in spec.makes:
        raise SpecError(f"'{spec.takes}' is what it takes", "makes", spec.takes)
    taken = 1 / next(iter(spec.makes.values()))
    takes: dict[str, Linear] = {}
    makes: dict[str, Linear] = {}
    if spec.takes != ELECTRICITY:
        with at("takes"):
            takes[spec.takes] = (0.0, taken * per_kwh(spec.takes, context))
    for carrier in (carrier for carrier in spec.makes if carrier != ELECTRICITY):
        with at("makes", carrier):
            makes[carrier] = (0.0, taken * spec.makes[carrier] * per_kwh(carrier, context))
    kw = taken * ((spec.takes == ELECTRICITY) - spec.makes.get(ELECTRICITY, 0))
    rate = Range(low, high, "kW")
    switching, ramp = spec.switching_at(rate, name, context), spec.ramp_of(name, rate, context)
    converter = Converter(name, switching, rate, takes, makes, (0.0, kw), spec.standby_power, ramp)
    yields = spec.makes.items()
    converter.stated = {
        POWER: [StatedValue(("makes", key), (Quantity(y, ""),), is_inverse=True) for key, y in yields]
    }
    return converter


KIND = Kind(ConverterSpec, build, order=90)
