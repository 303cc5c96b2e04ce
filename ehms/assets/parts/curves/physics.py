from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.milp.polynomial import Polynomial
from ehms.plugin.asset import Asset, Signal
from ehms.series.grid import Array
from ehms.spec.fields import Range

# The variables of every curve: the rate or level as a share of its highest, and the voltage in per unit.
SHARE, VOLTAGE = "q", "V"
# How many combinations of its controls are tried to find those that need the least power.
_SETTINGS_TRIED = 400


@dataclass(frozen=True, eq=False)
class Curve:
    """A polynomial, times a table of points in the share if there is one."""

    polynomial: Polynomial
    points: tuple[Array, Array] | None = None

    def __call__(self, values: Mapping[str, Array | float]) -> Array:
        scale = np.ones_like(values[SHARE]) if self.points is None else np.interp(values[SHARE], *self.points)
        return np.asarray(scale * self.polynomial(values))

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.polynomial * factor, self.points)


@dataclass(frozen=True, eq=False)
class PowerCurves:
    active: Curve
    reactive: Curve
    lowest_share: float
    voltages: tuple[float, float]
    """The range in which the voltage is planned; a single value on a site without a feeder."""
    error: float
    """How far straight pieces may be from the curve, as a share of its highest value."""
    controls: Mapping[str, Range] = field(default_factory=dict)

    @property
    def follows_voltage(self) -> bool:
        variables = self.active.polynomial.variables | self.reactive.polynomial.variables
        return VOLTAGE in variables and self.voltages[0] < self.voltages[1]

    @property
    def nominal_voltage(self) -> float:
        return min(max(1.0, self.voltages[0]), self.voltages[1])

    @property
    def corners(self) -> Array:
        """The ends of the range, and the points of any table between them."""
        tables = [curve.points[0] for curve in (self.active, self.reactive) if curve.points]
        return np.unique(np.clip(np.concatenate([[0, 1], *tables]), self.lowest_share, 1))

    @cached_property
    def settings(self) -> dict[str, Array]:
        """Combinations of the controls, evenly spread over their ranges."""
        count = max(int(_SETTINGS_TRIED ** (1 / max(len(self.controls), 1))), 2)
        axes = [np.linspace(control.low, control.high, count) for control in self.controls.values()]
        return dict(zip(self.controls, np.array(list(product(*axes))).T, strict=True))

    def over_settings(self, share: Array, voltage: Array | float) -> Array:
        """The active power for each combination of the controls, along a new last axis."""
        share, voltages = np.broadcast_arrays(share, voltage)
        return self.active({SHARE: share[..., None], VOLTAGE: voltages[..., None], **self.settings})

    def thriftiest(self, share: Array, voltage: Array | float) -> dict[str, Array]:
        """All variables of the curves, with the controls at the values that need the least power."""
        values = dict(zip((SHARE, VOLTAGE), np.broadcast_arrays(share, voltage), strict=True))
        if self.controls:
            best = self.over_settings(share, voltage).argmin(axis=-1)
            values.update({name: tried[best] for name, tried in self.settings.items()})
        return values

    @property
    def _sampled_shares(self) -> Array:
        return np.union1d(np.linspace(self.lowest_share, 1, 65), self.corners)[:, None]

    @cached_property
    def most_kw(self) -> float:
        return float(self.over_settings(self._sampled_shares, np.array(self.voltages)).max())

    @cached_property
    def most_kva(self) -> float:
        values = self.thriftiest(self._sampled_shares, np.array(self.voltages))
        return float(np.hypot(self.most_kw, np.abs(self.reactive(values)).max()))

    @cached_property
    def least_kw(self) -> float:
        return float(
            self.over_settings(self._sampled_shares, np.unique(np.linspace(*self.voltages, 9))).min()
        )

    def add_to(self, asset: Asset) -> None:
        asset.approximated = True
        asset.signals.setdefault("power", Signal("its own power, recorded only", "kW"))
        asset.signals["reactive_power"] = Signal("its own reactive power, recorded only", "kvar")
        for name, control in self.controls.items():
            asset.signals[name] = asset.setpoints[name] = Signal("a control of its power curve", control.unit)

    def resting_controls(self) -> dict[str, float]:
        return {name: control.low for name, control in self.controls.items()}

    def actual(self, measured: Mapping[str, Array], commanded: Mapping[str, float]) -> dict[str, Array]:
        return {
            name: np.nan_to_num(measured[name], nan=commanded.get(name, control.low))
            for name, control in self.controls.items()
        }

    def simulate(self, result: SimulationResult, asset: str, share: Array, on: Array, other: Array) -> None:
        """Draw the true curves' power for the share `on` of each step, plus `other` kVA."""
        controls = {name: result.setpoints[asset][name] for name in self.controls}
        for name, control in self.controls.items():
            tolerance = RELATIVE_TOLERANCE * control.high
            outside = (controls[name] < control.low - tolerance) | (controls[name] > control.high + tolerance)
            result.checks.forbid(asset, f"has '{name}' outside its range", outside & (on > 0))
        result.report.outputs[asset].update(controls)
        # A measured rate may lie outside the range, where a fitted curve means nothing.
        fixed = {SHARE: np.clip(share, self.lowest_share, 1), **controls}

        def kva(voltage: Array) -> Array:
            values = {**fixed, VOLTAGE: voltage}
            return np.asarray(on * (self.active(values) + 1j * self.reactive(values)) + other)

        result.draw_by_voltage(asset, kva, self.nominal_voltage)
