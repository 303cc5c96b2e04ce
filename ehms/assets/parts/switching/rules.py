"""The rules on a machine's runs and rests, and the state that its switchings leave it in."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.assets.parts.daily.physics import DailyLimits
from ehms.assets.parts.phases.physics import (
    STANDBY,
    Course,
    Phases,
    share_before,
    tolerated,
)
from ehms.assets.parts.switching.ends import Final, Initial
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.calendar import Window, inside
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid, runs

# Beside a machine's measured setpoints: whether it reports that it runs. `on` holds from the command.
RUNS = "runs"


@dataclass(frozen=True)
class Switching:
    asset: str
    min_run: float
    max_run: float | None
    min_rest: float
    start_cost: float
    windows: tuple[Window, ...] | None
    zone: tzinfo
    scheduled: bool = False
    """Whether it must run in its windows."""
    start_delay: float = 0.0
    """With `phases`, that of the longest start-up."""
    stop_cost: float = 0.0
    phases: Phases | None = None
    daily: DailyLimits | None = None
    initial: Initial | None = None
    final: Final | None = None
    step: float = HOUR
    """The length of the site's steps."""

    @property
    def has_rules(self) -> bool:
        times = self.min_run, self.max_run, self.min_rest
        return any((*times, self.scheduled, self.final, self.counts_switchings))

    @property
    def counts_switchings(self) -> bool:
        """Whether a start or a stop has any effect of its own."""
        return any((self.start_cost, self.stop_cost, self.start_delay, self.phases, self.daily))

    @property
    def off_schedule(self) -> SoftConstraint:
        return SoftConstraint(self.asset, "stands still within its schedule", Rank.COMMITMENTS, "", 1.0)

    def allowed(self, grid: TimeGrid) -> Array:
        return inside(self.windows, grid, self.zone)

    def commitment(self, state: SwitchState) -> SoftConstraint:
        """To finish the run or rest that began before the plan. Soft, since a full store may rule it out."""
        rule = "minimum run cut short" if state.on else "minimum rest cut short"
        return SoftConstraint(self.asset, rule, Rank.COMMITMENTS, "", 1.0)

    def starting_until(self, state: SwitchState, now: Instant) -> Instant:
        """When a machine that is starting will run. One that is overdue is expected at once.

        A plan begins on a whole second, so the command may date from just after `now`.
        """
        if not state.starting:
            return -np.inf
        told, phases = min(state.since or now, now), self.phases
        return max(
            told + (phases.startup(phases.rest(state), told).time if phases else self.start_delay), now
        )

    def phase_end(self, state: SwitchState, now: Instant) -> Instant:
        """When its latest start-up or shut-down ends, or ended."""
        if state.on:
            return (self.began(state, now) or -np.inf) if self.start_delay else -np.inf
        return self.phases.shutdown_end(self.phases.rest(state)) if self.phases else -np.inf

    def began(self, state: SwitchState, now: Instant) -> Instant | None:
        """When the present run or rest began, or will begin."""
        return self.starting_until(state, now) if state.starting else state.since

    def committed_until(self, state: SwitchState, snapshot: Snapshot) -> Instant:
        """Before this moment, a switch would cut the present run or rest short."""
        least, began = self.min_run if state.on else self.min_rest, self.began(state, snapshot.grid.start)
        until = began + least - tolerated(least, snapshot) if least and began is not None else -np.inf
        if not self.phases or state.runs:
            return until
        shutdown = 0.0 if state.on else self.phases.level(self.phases.rest(state)).shutdown.time
        return max(until, self.phase_end(state, snapshot.grid.start) - tolerated(shutdown, snapshot))

    def committed(self, state: SwitchState, snapshot: Snapshot) -> Array:
        """The steps in which it must stay as it is."""
        return snapshot.grid.starts < self.committed_until(state, snapshot)

    def runs_from(self, result: SimulationResult, on: Array, state: SwitchState) -> Array:
        """For each step that it is on, the moment from which it really runs. Infinite if that is unknown."""
        if self.phases:
            return self.course(result, on, state).runs_from
        if (reported := self._reported_from(result, state)) is not None:
            return reported
        grid, starts = result.grid, on & ~np.append(state.on, on[:-1])
        earlier = self.starting_until(state, grid.start)
        return np.maximum.accumulate(np.where(starts, grid.starts + self.start_delay, earlier))

    def _reported_from(self, result: SimulationResult, state: SwitchState) -> Array | None:
        if (reported := result.setpoints[self.asset].get(RUNS)) is None:
            return None
        begins = np.where(reported & ~np.append(state.runs, reported[:-1]), result.grid.starts, -np.inf)
        return np.where(reported, np.maximum.accumulate(begins), np.inf)

    def course(self, result: SimulationResult, on: Array, state: SwitchState) -> Course:
        """Its way through its phases and standby levels, if it has any."""
        assert self.phases
        numbers = self.phases.numbers(on, result.setpoints[self.asset].get(STANDBY))
        ready = self.starting_until(state, result.grid.start)
        return self.phases.course(result.snapshot, state, numbers, ready, self._reported_from(result, state))

    def simulate(self, result: SimulationResult, on: Array, state: SwitchState) -> SwitchState:
        """Check its rules, bill its starts and stops, and return its state at the grid's end."""
        course = self.course(result, on, state) if self.phases else None
        runs_from = course.runs_from if course else self.runs_from(result, on, state)
        self._check_runs(result, on, state, runs_from)
        changes = on != np.append(state.on, on[:-1])
        if self.start_cost:
            result.bill.costs["starts"] += self.start_cost * int((changes & on).sum())
        if self.stop_cost:
            result.bill.costs["stops"] += self.stop_cost * int((changes & ~on).sum())
        after = self._state_after(result, on, state, runs_from)
        if self.phases and course:
            self.phases.settle(result, self.asset, on, state, course)
            after = after.model_copy(update={"rest_state": course.rest})
        if self.daily:
            running = on * (1 - share_before(result.grid, runs_from))
            count = self.daily.simulate(result, running, changes & on, state.day_count)
            after = after.model_copy(update={"day_count": count})
        if self.final:
            self.final.check(result, after, self.phases)
        return after

    def _check_runs(self, result: SimulationResult, on: Array, state: SwitchState, runs_from: Array) -> None:
        grid = result.grid
        result.checks.forbid(self.asset, "runs outside its window", on & ~self.allowed(grid))
        result.checks.shortfall(
            self.commitment(state), (self.committed(state, result.snapshot) & (on != state.on)) * 1.0
        )
        if self.scheduled:
            result.checks.shortfall(self.off_schedule, (self.allowed(grid) & ~on) * 1.0)
        for running, least, rule in ((True, self.min_run, "run"), (False, self.min_rest, "rest")):
            too_short, too_long = result.zeros() > 0, result.zeros() > 0
            for first, after in runs(on == running):
                length = grid.edges[after] - (runs_from[first] if running else grid.edges[first])
                if first == 0 and state.on == running:
                    began = self.began(state, grid.start) or grid.start
                    length = grid.edges[after] - began - result.snapshot.lateness
                    if state.starting and after < len(grid):  # a start is broken off at once, or not at all
                        too_short[after] = grid.edges[after] < began - TIME_TOLERANCE
                elif after < len(grid):
                    too_short[after] = length < least - TIME_TOLERANCE
                too_long[after - 1] = running and length > (self.max_run or np.inf) + TIME_TOLERANCE
            result.checks.forbid(self.asset, f"breaks its minimum {rule}", too_short)
            result.checks.forbid(self.asset, "breaks its maximum run", too_long)

    def _state_after(
        self, result: SimulationResult, on: Array, state: SwitchState, runs_from: Array
    ) -> SwitchState:
        grid, changes = result.grid, on != np.append(state.on, on[:-1])
        switched = [state.since, *grid.starts[changes].tolist()]
        rested_since = switched[-2] if changes.any() else state.rested_since
        reported = result.setpoints[self.asset].get(RUNS)
        if reported is not None and (ran := np.flatnonzero(np.append(state.runs, reported))).size:
            rested_since = grid.edges[ran[-1]]  # it may have stopped by itself while it was told to run
        if on[-1] and runs_from[-1] > grid.end:
            return SwitchState(
                bias=state.bias, on=True, since=switched[-1], starting=True, rested_since=rested_since
            )
        if on[-1]:
            return SwitchState(
                bias=state.bias, on=True, since=runs_from[-1] if runs_from[-1] > -np.inf else state.since
            )
        if reported is not None and not reported.any() and not state.runs:
            return SwitchState(
                bias=state.bias, since=state.rested_since if state.starting else state.since
            )  # it never ran
        return SwitchState(bias=state.bias, since=switched[-1])
