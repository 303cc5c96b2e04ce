from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.switching.state import RampState, SwitchState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps
from ehms.spec.fields import Range

# Beside a machine's true rate: the rate that its ramp is counted from, which has no noise. NaN if unknown.
RAMPED_RATE = "ramped_rate"
# A share of the highest rate. It covers the rounding of setpoints.
_TOLERANCE = 1e-4
# A machine whose rate is within this share of its setpoint is taken to follow it. If its ramp were counted
# from a reading that is a little low, each plan would have to set it lower than the last.
_FOLLOWS = 0.15


@dataclass(frozen=True)
class Reach:
    """The rates that a machine can go to in a step."""

    lowest: float
    highest: float
    too_fast_to_stop: float
    """By how much its rate is above the highest from which it may stop."""


@dataclass(frozen=True)
class Ramp:
    asset: str
    rate: Range
    up: float
    down: float
    """The most that the rate may rise, and fall, in an hour."""
    steps: Steps

    @property
    def too_fast(self) -> SoftConstraint:
        """Soft in a plan's first step, since a full store or an override may leave no time to slow down."""
        rule = "slows down faster than its ramp"
        return SoftConstraint(self.asset, rule, Rank.COMMITMENTS, self.rate.unit, self.rate.high)

    def changes(self, grid: TimeGrid) -> tuple[Array, Array]:
        """The most that the rate may rise, and fall, from the step before to each step."""
        seconds = grid.ends - grid.starts + self.steps.since_boundary(grid)
        hours = np.ceil((seconds - ROUNDING) / self.steps.seconds).clip(1) * self.steps.seconds / HOUR
        return np.minimum(self.up * hours, self.rate.high), np.minimum(self.down * hours, self.rate.high)

    def followed(self, measured: Array, commanded: float) -> Array:
        """The rate to count the ramp from, given the measured rate in the setpoint's terms."""
        return np.where(np.abs(measured - commanded) <= _FOLLOWS * commanded, commanded, measured)

    def first_read(self, stated: RampState, measured: float, now: Instant) -> RampState:
        """A first reading replaces the site file's rate. If the two are near, the ramp holds from both."""
        anchor = float(self.followed(np.array(measured), stated.rate))
        return RampState(rate=measured, anchor=anchor, anchored=self.steps.floor(now))

    def reach(self, snapshot: Snapshot, state: SwitchState) -> Reach:
        """In the grid's first step."""
        rise, fall = (float(change[0]) for change in self.changes(snapshot.grid))
        return self._reach(snapshot, snapshot.grid.start, rise, fall, _latest(state))

    def _reach(
        self, snapshot: Snapshot, now: Instant, rise: float, fall: float, latest: RampState | None
    ) -> Reach:
        """However often it is told a new rate within a step, it stays within one ramp of the step before."""
        low, high, boundary = self.rate.low, self.rate.high, self.steps.floor(now)
        if latest is None:
            return Reach(low, high, 0.0)
        if not latest.rate:
            return Reach(low, max(low, rise), 0.0)
        anchor, rate = _anchor(latest, boundary), min(max(latest.rate, low), high)
        # A plan that begins late in a step gets only the time that is left, as the next brings a change too.
        gone = max(now - boundary - snapshot.lateness, 0.0) / HOUR * (now == snapshot.grid.start)
        highest = min(rate + rise - _within(self.up, gone, rise), max(anchor + rise, low), high)
        lowest = max(rate - fall + _within(self.down, gone, fall), anchor - fall, low)
        return Reach(
            min(lowest, rate), max(highest, rate), max(min(max(rate, anchor), high) - max(low, fall), 0.0)
        )

    def simulate(
        self, result: SimulationResult, on: Array, runs: Array, state: SwitchState
    ) -> RampState | None:
        """`runs` are the steps in which it is past its start-up. Until then its ramp does not begin."""
        grid, setpoints, latest = result.grid, result.setpoints[self.asset], _latest(state)
        rates = np.where(on, setpoints.get(RAMPED_RATE, setpoints["rate"]), 0.0)
        above, below = result.zeros(), result.zeros()
        for step, (now, rate, rise, fall) in enumerate(
            zip(grid.starts, rates, *self.changes(grid), strict=True)
        ):
            if np.isnan(rate):
                latest = None
                continue
            reach, boundary = self._reach(result.snapshot, now, rise, fall, latest), self.steps.floor(now)
            above[step] = rate - reach.highest
            below[step] = reach.lowest - rate if on[step] else reach.too_fast_to_stop
            anchor = _anchor(latest, boundary) if latest else rate
            latest = RampState(rate=rate * runs[step], anchor=anchor, anchored=boundary)
        tolerance = _TOLERANCE * self.rate.high
        is_first, is_too_fast = np.arange(len(grid)) == 0, below > tolerance
        result.checks.forbid(self.asset, "speeds up faster than its ramp", above > tolerance)
        result.checks.forbid(self.asset, self.too_fast.rule, is_too_fast & ~is_first)
        result.checks.shortfall(self.too_fast, below * (is_too_fast & is_first))
        return latest


def _latest(state: SwitchState) -> RampState | None:
    """None if it runs at a rate that is not known."""
    return state.ramp_state or (None if state.runs else RampState(rate=0))


def _anchor(latest: RampState, boundary: Instant) -> float:
    return latest.anchor if abs((latest.anchored or 0) - boundary) <= ROUNDING else latest.rate


def _within(per_hour: float, hours: float, most: float) -> float:
    """The part of a step's change that a time uses up. A ramp with no limit uses none."""
    return min(per_hour * hours, most) if np.isfinite(per_hour) else 0.0
