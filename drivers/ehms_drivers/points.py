"""What all drivers need to tie a tag or a register to one of the site's signals or setpoints."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ehms.errors import InputError, suggest
from ehms.plugin.asset import Signal
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Key, Setpoint
from ehms.series.clock import Instant
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import Unit
from ehms.units import factor, offset

# These can be sent with each asset's setpoints, so that the PLC knows when to return to local control.
EXPIRY = {
    "valid_until": Signal("when the setpoint expires, in seconds since 1970", kind="integer"),
    "valid_for": Signal("the seconds until then", kind="integer"),
}


class PointSpec(Spec):
    scale: float = 1.0
    """The raw value times this, plus `offset`, is in `unit`."""
    offset: float = 0.0
    unit: Unit | None = None
    """Default: the one that `ehms check` lists."""


P = TypeVar("P", bound=PointSpec)


@dataclass(frozen=True)
class Point(Generic[P]):
    key: Key
    spec: P
    signal: Signal
    gain: float
    shift: float

    def read(self, raw: float) -> float:
        value = raw * self.gain + self.shift
        # A PLC's true is anything but zero.
        return float(value != 0) if self.signal.kind == "boolean" and not math.isnan(value) else value

    def written(self, setpoint: Setpoint, now: Instant) -> Any:
        value = with_expiry(setpoint, now)[self.key[1]]
        return value if (self.gain, self.shift) == (1, 0) else round((value - self.shift) / self.gain, 9)


def with_expiry(setpoint: Setpoint, now: Instant) -> dict[str, Any]:
    return {
        **setpoint.values,
        "valid_until": int(setpoint.valid_until),
        "valid_for": int(setpoint.valid_until - now),
    }


def bound(specs: Mapping[str, P], known: Mapping[Key, Signal]) -> dict[Key, Point[P]]:
    names, points = {"/".join(key): key for key in known}, {}
    for name, spec in specs.items():
        with at(name):
            if name not in names:
                raise InputError(f"the site has no '{name}'{suggest(name, names)[:300]}")
            if not spec.scale:
                raise SpecError("must not be zero", "scale")
            signal = known[names[name]]
            with at("unit"):
                gain, shift = (convert(spec.unit or signal.unit, signal.unit) for convert in (factor, offset))
        points[names[name]] = Point(names[name], spec, signal, spec.scale * gain, spec.offset * gain + shift)
    return points


def writable(context: DriverContext) -> dict[Key, Signal]:
    """All setpoints in writing order. 'on' and 'batch' come last, so a machine starts with its new values."""
    expiry = {(asset, name): signal for asset, _ in context.setpoints for name, signal in EXPIRY.items()}
    return dict(
        sorted((expiry | dict(context.setpoints)).items(), key=lambda item: item[0][1] in ("on", "batch"))
    )


def bound_setpoints(specs: Mapping[str, P], context: DriverContext) -> dict[Key, Point[P]]:
    points = bound(specs, known := writable(context))
    for asset, name in needed(context, {asset for asset, _ in points}):
        if (asset, name) not in points:
            raise InputError(f"'{asset}/{name}' is missing; an asset's setpoints go together")
    return {key: points[key] for key in known if key in points}


def needed(context: DriverContext, assets: Iterable[str]) -> list[Key]:
    """The setpoints that must be mapped. The rate of an on/off process, which has no unit, is optional."""
    return [
        key
        for key, signal in context.setpoints.items()
        if key[0] in assets and (key[1] != "rate" or signal.unit)
    ]
