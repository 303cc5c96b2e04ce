"""A power curve as a convex combination of points on it.

`share` is the rate or the level as a share of its highest value.

    curve.weights      Σ weight_p = on
    curve.share        Σ weight_p · share_p = share
    curve.distance     distance_b = share − share_b         for each bend b; the search rounds by its sign
    curve.above_bend   Σ weight_p ≤ above_b                 over the points p above b
    curve.below_bend   Σ weight_p ≤ on − above_b            over the points p below b

    power              Σ weight_p · kW_p + slope · (voltage − the voltage of the last round)

Where more power can only cost more and the curve is convex, the solver picks neighbouring points by itself.
At every other bend the binary `above` makes it, since it could otherwise claim a power that the machine does
not draw. `_least_possible` and `_exact` state the curve for Mode.BOUND and Mode.EXACT.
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
# In pu, for the central difference that gives the slope of the power.
_VOLTAGE_STEP = 1e-4


@dataclass
class _Refinements:
    """What earlier rounds have shown of one asset."""

    strict: Array
    """The steps in which binaries allow only neighbouring points, even where the curve is convex."""
    shares: Array | None = None
    """The share that the last round planned for each step."""


class _ConvexCombination:
    """Weights on a row of points in each step, which add up to `on`."""

    def __init__(self, model: Model, name: str, points: Array, share: Expression, on: Expression) -> None:
        self.model, self.name, self.points, self.share, self.on = model, name, points, share, on
        steps = np.repeat(np.arange(len(points)), points.shape[1])
        self.weights = model.variable(f"{name}.weight", 0, 1, steps=steps)
        model.require(f"{name}.weights", self.of(np.ones(points.shape)) == on)
        model.require(f"{name}.share", self.of(points) == share)

    def of(self, values: Array) -> Expression:
        """For each step, the weighted sum of one value for each point."""
        steps, count = self.points.shape
        rows = (values.ravel(), np.arange(steps * count), count * np.arange(steps + 1))
        return sp.csr_array(rows, shape=(steps, steps * count)) @ self.weights

    def split_at(self, inner: Array) -> None:
        """Keep all weight on one side of each of these inner points."""
        steps, points = np.nonzero(inner)
        if not len(steps):
            return
        model, count, size = self.model, self.points.shape[1], self.points.size
        first, bend = steps * count, steps * count + points + 1
        weight_above = sums(bend + 1, first + count, size) @ self.weights
        weight_below = sums(first, bend, size) @ self.weights
        with model.prefixed(self.name):
            above = model.variable("above", 0, 1, steps=steps, integer=True)
            distance = model.variable("distance", -np.inf, steps=steps)
            model.milp.indicators.append((above, distance))
            model.require(
                "distance", distance == self.share[steps] - self.points[steps, points + 1], steps=steps
            )
            model.require("above_bend", weight_above <= above, steps=steps)
            model.require("below_bend", weight_below <= self.on[steps] - above, steps=steps)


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
    combination, kw_at = _ConvexCombination(model, "curve", points, share, on), curves.active(values)
    combination.split_at(_bends(points, kw_at, downwards_only=~refinements.strict))
    kw = on_curve = combination.of(kw_at)
    kvar = combination.of(curves.reactive(values))

    if curves.follows_voltage:
        slope = _voltage_slope(asset, curves, model, voltage, cuts[0])
        rise = model.voltage(asset, slope.real) - voltage
        kw, kvar = kw + cp.multiply(slope.real, rise), kvar + cp.multiply(slope.imag, rise)

    def planned() -> dict[str, Array]:
        return curves.thriftiest(np.clip(share.value, curves.lowest_share, 1), voltage)

    for name in curves.controls:
        model.decoding.derived[asset.name, name] = lambda name=name: planned()[name]  # type: ignore[misc]

    def refine(_: SimulationResult) -> None:
        refinements.shares = planned()[SHARE]
        off_curve = np.abs(on_curve.value - on.value * curves.active(planned())) > 1.5 * error_kw + 1e-6
        refinements.strict |= off_curve

    model.approximation.refiners.append(refine)
    return kw, kvar


def _voltage_slope(
    asset: Asset, curves: PowerCurves, model: Model, voltage: Array, lowest_share: Array
) -> Array:
    """By how much an asset's power rises for each pu of voltage: kW as the real part, kvar as the imaginary.

    It is the slope of what the asset drew in the plan around which this round is linearised. The first round
    without a previous plan has only a plant at rest, where a machine draws nothing at any voltage. The taps
    would then seem to have no effect on it, and a limit that needs them would seem out of reach. That round
    therefore takes the slope of the active power as if the asset ran at its lowest share in every step.
    """
    higher, lower = voltage + _VOLTAGE_STEP, voltage - _VOLTAGE_STEP
    if model.linearisation.round == 0 and not model.snapshot.previous:
        above, below = (curves.active(curves.thriftiest(lowest_share, pu)) + 0j for pu in (higher, lower))
    else:
        above, below = map(model.linearisation.around.loads.by_voltage[asset.name], (higher, lower))
    return np.asarray((above - below) / (2 * _VOLTAGE_STEP))


def _bends(points: Array, values: Array, downwards_only: Array) -> Array:
    """The inner points at which a curve bends; only concave bends in the steps of `downwards_only`.

    Points may be repeated.
    """
    widths = np.diff(points)
    slopes = np.diff(values) / np.where(widths > 1e-9, widths, np.nan)
    latest = np.maximum.accumulate(np.where(np.isnan(slopes), 0, np.arange(slopes.shape[1])), axis=1)
    turns = np.diff(np.take_along_axis(slopes, latest, axis=1))
    noise = 1e-6 * np.abs(values).max()
    return np.asarray((turns < -noise) | ((turns > noise) & ~downwards_only[:, None]))


def _least_possible(curves: PowerCurves, share: Expression, on: Expression, model: Model) -> Expression:
    """A power that may be anything that any voltage and controls could give, for a bound on the cost.

    It has only the rows curve.weights and curve.share. The points are the least power at each share, less the
    error of the pieces. Where consuming may pay, the most power plus that error gives a second set of points.
    """
    cuts = cut(curves, curves.error * model.linearisation.curve_error_factor / 4)
    errors = np.pad(chord_errors(curves, cuts), 1)
    error = np.maximum(errors[1:], errors[:-1])
    kw = curves.over_settings(cuts[:, None], np.unique(np.linspace(*curves.voltages, 11)))
    points, values = cuts, kw.min(axis=(1, 2)) - error
    if model.linearisation.pays_to_consume.any():
        points, values = np.tile(cuts, 2), np.concatenate([values, kw.max(axis=(1, 2)) + error])
    steps = len(model.grid)
    combination = _ConvexCombination(model, "curve", np.tile(points, (steps, 1)), share, on)
    return combination.of(np.tile(values, (steps, 1)))


def _exact(
    asset: Asset, curves: PowerCurves, share: Expression, on: Expression, model: Model
) -> tuple[Expression, Expression]:
    """The curves as polynomials, which only SCIP can solve. Their inputs must be variables.

    curve.share, curve.on   each of these variables = its expression
    active, reactive        the variable = polynomial(share, voltage, controls), and 0 while off

    A curve that is given by points is its polynomial times `.table`, a convex combination of the points with
    binaries at every bend. Its rows are those of the module's docstring, under `active.` or `reactive.`.
    """

    def as_variable(name: str, value: Expression, low: float, high: float, integer: bool = False) -> Variable:
        variable = model.variable(name, low, high, integer=integer)
        model.require(name, variable == value)
        return variable

    inputs: dict[str, Variable | float] = {}
    for name, control in curves.controls.items():
        variable = model.variable(f"controls.{name}", control.low, control.high)
        inputs[name] = model.setpoints[asset.name][name] = variable
    inputs[SHARE] = as_variable("curve.share", share, 0, 1)
    inputs["on"] = as_variable("curve.on", on, 0, 1, integer=True)
    inputs[VOLTAGE] = curves.nominal_voltage
    if curves.follows_voltage:
        inputs[VOLTAGE] = model.voltage(asset, np.zeros(len(model.grid)))

    def exactly(name: str, curve: Curve) -> Variable:
        if curve.points is None:
            # Terms with the share are zero while the asset is off, so only the others are multiplied by `on`.
            # That makes it easier for the solver to detect convexity.
            by_share = curve.polynomial.with_any_of([SHARE])
            rest = (curve.polynomial + by_share * -1) * Polynomial.variable("on")
            return model.polynomial(name, by_share + rest, inputs)
        points = np.tile(curves.corners, (len(model.grid), 1))
        combination, table = (
            _ConvexCombination(model, name, points, share, on),
            np.interp(points, *curve.points),
        )
        combination.split_at(_bends(points, table, downwards_only=np.zeros(len(points), bool)))
        value = as_variable(f"{name}.table", combination.of(table), min(table.min(), 0), max(table.max(), 0))
        return model.polynomial(
            name, curve.polynomial * Polynomial.variable("(table)"), {**inputs, "(table)": value}
        )

    kw = exactly("active", curves.active)
    return kw, exactly("reactive", curves.reactive) if model.linearisation.has_feeder else 0
