"""A curve as a weighted mean of points on it.

Where more power can only cost more and the curve is convex, the solver picks neighbouring points by itself.
Everywhere else binaries make it, since it could otherwise claim a power that the machine does not draw.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.parts.curves.physics import SHARE, VOLTAGE, Curve, PowerCurves
from ehms.assets.parts.curves.pieces import chord_errors, cut
from ehms.domain.linearisation import Mode
from ehms.domain.result import SimulationResult
from ehms.milp.matrices import sums
from ehms.milp.model import Expression, Variable
from ehms.milp.polynomial import Polynomial
from ehms.plugin.asset import Asset
from ehms.plugin.model import Model
from ehms.series.grid import Array

# Around the last plan's rate, further points lie this share of a piece apart, and closer in each round.
_REFINEMENT = np.array([-0.3, 0.0, 0.3])
_VOLTAGE_STEP = 1e-4


@dataclass
class _Refinements:
    """What earlier rounds have shown of one asset."""

    strict: Array
    """The steps in which only neighbouring points may mix."""
    shares: Array | None = None


class _ConvexCombination:
    """Weights on a row of points in each step, which add up to `on`."""

    def __init__(self, model: Model, points: Array, share: Expression, on: Expression) -> None:
        self.model, self.points, self.share, self.on = model, points, share, on
        self.weights = model.variable(0, 1, steps=np.repeat(np.arange(len(points)), points.shape[1]))
        model.require(self.of(np.ones(points.shape)) == on, self.of(points) == share)

    def of(self, values: Array) -> Expression:
        steps, count = self.points.shape
        rows = (values.ravel(), np.arange(steps * count), count * np.arange(steps + 1))
        return sp.csr_array(rows, shape=(steps, steps * count)) @ self.weights

    def split_at(self, inner: Array) -> None:
        """Keep all weight on one side of each of these inner points."""
        steps, points = np.nonzero(inner)
        if len(steps):
            count, size = self.points.shape[1], self.points.size
            first, own = steps * count, steps * count + points + 1
            above = self.model.variable(0, 1, steps=steps, integer=True)
            margin = self.model.variable(-np.inf, steps=steps)
            self.model.milp.indicators.append((above, margin))
            self.model.require(
                margin == self.share[steps] - self.points[steps, points + 1],
                sums(own + 1, first + count, size) @ self.weights <= above,
                sums(first, own, size) @ self.weights <= self.on[steps] - above,
            )


def curved_power(
    asset: Asset, curves: PowerCurves, share: Expression, on: Expression, model: Model
) -> tuple[Expression, Expression]:
    """The active and reactive power of an asset, which are zero while it is off."""
    if model.linearisation.mode is Mode.BOUND:
        return _least_possible(curves, share, on, model), 0
    if model.linearisation.mode is Mode.EXACT:
        return _exact(asset, curves, share, on, model)
    return _in_pieces(asset, curves, share, on, model)


def _in_pieces(
    asset: Asset, curves: PowerCurves, share: Expression, on: Expression, model: Model
) -> tuple[Expression, Expression]:
    linearisation, steps = model.linearisation, len(model.grid)
    refinements = linearisation.refinements.setdefault(
        asset.name, _Refinements(linearisation.pays_to_consume.copy())
    )
    cuts = cut(curves, curves.error * linearisation.curve_error_factor)
    error_kw = model.approximation.curve_errors[asset.name] = float(chord_errors(curves, cuts).max(initial=0))
    points = np.tile(cuts, (steps, 1))
    if refinements.shares is not None and error_kw > 1e-9:
        near = refinements.shares[:, None] + _REFINEMENT * np.diff(cuts).mean() / 2 ** min(
            linearisation.round - 1, 3
        )
        points = np.sort(np.hstack([points, np.clip(near, cuts[0], 1)]))
    voltage = np.clip(linearisation.around.loads.voltages[asset.name], 0.5, 1.5)
    values = curves.thriftiest(points, voltage[:, None])
    mix, kw_at = _ConvexCombination(model, points, share, on), curves.active(values)
    mix.split_at(_bends(points, kw_at, downwards_only=~refinements.strict))
    kw = on_curve = mix.of(kw_at)
    kvar = mix.of(curves.reactive(values))

    if curves.follows_voltage:
        drawn = linearisation.around.loads.by_voltage[asset.name]
        slope = (drawn(voltage + _VOLTAGE_STEP) - drawn(voltage - _VOLTAGE_STEP)) / (2 * _VOLTAGE_STEP)
        if linearisation.round == 0 and not model.snapshot.previous:
            # Around a plant at rest taps would seem of no use, and a limit that needs them out of reach.
            ends = (curves.thriftiest(cuts[0], voltage + way * _VOLTAGE_STEP) for way in (1, -1))
            slope = np.subtract(*(curves.active(end) + 0j for end in ends)) / (2 * _VOLTAGE_STEP)
        rise = model.voltage(asset, slope.real) - voltage
        kw, kvar = kw + cp.multiply(slope.real, rise), kvar + cp.multiply(slope.imag, rise)

    def planned() -> dict[str, Array]:
        return curves.thriftiest(np.clip(share.value, curves.lowest_share, 1), voltage)

    for name in curves.controls:
        model.decoding.derived[asset.name, name] = lambda name=name: planned()[name]  # type: ignore[misc]

    def learn(_: SimulationResult) -> None:
        refinements.shares = planned()[SHARE]
        invented = np.abs(on_curve.value - on.value * curves.active(planned())) > 1.5 * error_kw + 1e-6
        refinements.strict |= invented

    model.approximation.refiners.append(learn)
    return kw, kvar


def _bends(points: Array, values: Array, downwards_only: Array) -> Array:
    """The inner points at which a curve bends. Points may be repeated."""
    widths = np.diff(points)
    slopes = np.diff(values) / np.where(widths > 1e-9, widths, np.nan)
    latest = np.maximum.accumulate(np.where(np.isnan(slopes), 0, np.arange(slopes.shape[1])), axis=1)
    turns = np.diff(np.take_along_axis(slopes, latest, axis=1))
    noise = 1e-6 * np.abs(values).max()
    return np.asarray((turns < -noise) | ((turns > noise) & ~downwards_only[:, None]))


def _least_possible(curves: PowerCurves, share: Expression, on: Expression, model: Model) -> Expression:
    """A power that may be anything that any voltage and controls could give, for a bound on the cost."""
    cuts = cut(curves, curves.error * model.linearisation.curve_error_factor / 4)
    errors = np.pad(chord_errors(curves, cuts), 1)
    doubt = np.maximum(errors[1:], errors[:-1])
    kw = curves.over_settings(cuts[:, None], np.unique(np.linspace(*curves.voltages, 11)))
    points, values = cuts, kw.min(axis=(1, 2)) - doubt
    if model.linearisation.pays_to_consume.any():
        points, values = np.tile(cuts, 2), np.concatenate([values, kw.max(axis=(1, 2)) + doubt])
    steps = len(model.grid)
    return _ConvexCombination(model, np.tile(points, (steps, 1)), share, on).of(np.tile(values, (steps, 1)))


def _exact(
    asset: Asset, curves: PowerCurves, share: Expression, on: Expression, model: Model
) -> tuple[Expression, Expression]:
    def named(expression: Expression, low: float, high: float, integer: bool = False) -> Variable:
        variable = model.variable(low, high, integer=integer)
        model.require(variable == expression)
        return variable

    inputs: dict[str, Variable | float] = {}
    for name, control in curves.controls.items():
        inputs[name] = model.setpoints[asset.name][name] = model.variable(control.low, control.high)
    inputs.update(
        {SHARE: named(share, 0, 1), "on": named(on, 0, 1, integer=True), VOLTAGE: curves.nominal_voltage}
    )
    if curves.follows_voltage:
        inputs[VOLTAGE] = model.voltage(asset, np.zeros(len(model.grid)))

    def exactly(curve: Curve) -> Variable:
        if curve.points is None:
            # Terms with the share vanish by themselves while it is off; the solver sees convexity better so.
            by_share = curve.polynomial.with_any_of([SHARE])
            rest = (curve.polynomial + by_share * -1) * Polynomial.variable("on")
            return model.polynomial("curve", by_share + rest, inputs)
        points = np.tile(curves.corners, (len(model.grid), 1))
        mix, table = _ConvexCombination(model, points, share, on), np.interp(points, *curve.points)
        mix.split_at(_bends(points, table, downwards_only=np.zeros(len(points), bool)))
        value = named(mix.of(table), min(table.min(), 0), max(table.max(), 0))
        return model.polynomial(
            "curve", curve.polynomial * Polynomial.variable("(table)"), {**inputs, "(table)": value}
        )

    return exactly(curves.active), exactly(curves.reactive) if model.linearisation.has_feeder else 0
