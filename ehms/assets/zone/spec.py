import math
from typing import Annotated

from pydantic import AfterValidator

from ehms.assets.carrier.spec import per_kwh
from ehms.assets.zone.physics import Coil, Zone
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.plugin.timed import Timed, bind
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import Kilowatts, Range, Signed, SignedRange, measured_in, positive, written_as


class CoilSpec(Spec):
    carrier: Name
    """What it draws on."""
    power: Kilowatts
    """The most heat that it moves."""


class ZoneSpec(Spec):
    """A hall or room with one temperature."""

    band: SignedRange
    """The temperatures to stay within, such as '19 .. 21 °C'."""
    initial: Signed | None = None
    """Its temperature while none has been measured. Default: the middle of the band."""
    final: SignedRange | None = None
    """Where each plan ends: a range, or the most if it only cools, or the least if it only heats."""
    heat_capacity: Annotated[float, measured_in("kWh/K"), AfterValidator(positive), written_as("40 kWh/K")]
    conductance: Annotated[float, measured_in("kW/K"), AfterValidator(positive), written_as("15 kW/K")]
    """The heat that passes its walls for each degree of difference."""
    outdoor: Timed
    """The temperature outside."""
    gains: Timed | None = None
    """Heat from people and the sun. Machines add theirs with `heats`."""
    cooling: CoilSpec | None = None
    heating: CoilSpec | None = None


def build(name: str, spec: ZoneSpec, context: Context) -> Zone:
    with at("band"):
        low, high = spec.band.to("°C")
    if low == high:
        raise SpecError("must be a range, such as '19 .. 21 °C'", "band")
    with at("initial"):
        initial = spec.initial.to("°C") if spec.initial else (low + high) / 2
    coils = {}
    for key, sign in (("cooling", -1), ("heating", 1)):
        if coil := getattr(spec, key):
            with at(key, "carrier"):
                coils[key] = Coil(coil.carrier, per_kwh(coil.carrier, context), coil.power, sign)
    if not coils:
        raise InputError("needs 'cooling', 'heating' or both")
    zone = Zone(name, (low, high), initial, spec.heat_capacity, spec.conductance, coils)
    if spec.final is not None:
        with at("final"):
            zone.final = _final(spec.final, zone)
    with at("outdoor"):
        zone.inputs["outdoor"] = bind(spec.outdoor, "°C", context, signed=True)
    if spec.gains is not None:
        with at("gains"):
            zone.inputs["gains"] = bind(spec.gains, "kW", context, signed=True)
    return zone


def _final(written: Range, zone: Zone) -> tuple[float, float]:
    low, high = written.to("°C")
    if low == high:
        if len(zone.coils) > 1:
            raise InputError(
                "must be a range, such as '19.5 .. 20.5 °C', in a zone that both heats and cools"
            )
        low, high = (-math.inf, high) if "cooling" in zone.coils else (low, math.inf)
    if low > zone.band[1] or high < zone.band[0]:
        raise InputError(f"cannot be reached within the band of {zone.band[0]:g} .. {zone.band[1]:g} °C")
    return low, high


KIND = Kind(ZoneSpec, build, order=50, ratings=("power",))
