from collections.abc import Mapping, Set
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.assets.parts.audit import open_throughout
from ehms.domain.checks import TIME_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset
from ehms.plugin.bias import Bias
from ehms.plugin.capabilities import Audited, Electrical, KeepsHours, Resource, Stateful, TimesItsRuns
from ehms.plugin.state import State
from ehms.series.calendar import Window, hours_inside, inside
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid, held, runs

# Beside a machine's measured setpoints: whether it reports that it runs. `on` holds from the command.
RUNS = "runs"

# What a machine makes bears the cost of one start in every shift.
_USUAL_RUN_HOURS = 8.0
# A minimum run or rest that began late may end on a step's boundary, if it lacks no more than this share.
_TOLERATED_SHARE = 0.1


class SwitchState(State):
    on: bool = False
    since: Instant | None = None
    """When it last switched, or began to run. None means longer ago than any rule looks back."""
    starting: bool = False
    """It was switched on, and does not run yet."""
    rested_since: Instant | None = None
    """While it is starting, when its rest began. That rest goes on if the start fails."""
    bias: Bias = Bias()

    @property
    def runs(self) -> bool:
        return self.on and not self.starting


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

    @property
    def has_rules(self) -> bool:
        return any(
            (self.min_run, self.max_run, self.min_rest, self.start_cost, self.scheduled, self.start_delay)
        )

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
        return max(min(state.since or now, now) + self.start_delay, now) if state.starting else -np.inf

    def began(self, state: SwitchState, now: Instant) -> Instant | None:
        """When the present run or rest began, or will begin."""
        return self.starting_until(state, now) if state.starting else state.since

    def committed_until(self, state: SwitchState, snapshot: Snapshot) -> Instant:
        """Before this moment, a switch would cut the present run or rest short."""
        least, began = self.min_run if state.on else self.min_rest, self.began(state, snapshot.grid.start)
        tolerated = min(snapshot.lateness, _TOLERATED_SHARE * least) + TIME_TOLERANCE
        return began + least - tolerated if least and began is not None else -np.inf

    def committed(self, state: SwitchState, snapshot: Snapshot) -> Array:
        """The steps in which it must stay as it is."""
        return snapshot.grid.starts < self.committed_until(state, snapshot)

    def runs_from(self, result: SimulationResult, on: Array, state: SwitchState) -> Array:
        """For each step that it is on, the moment from which it really runs. Infinite if that is unknown."""
        grid, reported = result.grid, result.setpoints[self.asset].get(RUNS)
        if reported is None:
            earlier = self.starting_until(state, grid.start)
            starts = on & ~np.append(state.on, on[:-1])
            return np.maximum.accumulate(np.where(starts, grid.starts + self.start_delay, earlier))
        begins = reported & ~np.append(state.runs, reported[:-1])
        return np.where(reported, np.maximum.accumulate(np.where(begins, grid.starts, -np.inf)), np.inf)

    def simulate(self, result: SimulationResult, on: Array, state: SwitchState) -> SwitchState:
        grid, runs_from = result.grid, self.runs_from(result, on, state)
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
                elif after < len(grid):
                    too_short[after] = length < least - TIME_TOLERANCE
                too_long[after - 1] = running and length > (self.max_run or np.inf) + TIME_TOLERANCE
            result.checks.forbid(self.asset, f"breaks its minimum {rule}", too_short)
            result.checks.forbid(self.asset, "breaks its maximum run", too_long)
        changes = on != np.concatenate([[state.on], on[:-1]])
        if self.start_cost:
            result.bill.costs["starts"] += self.start_cost * int((changes & on).sum())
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


class Machine(Electrical, Stateful[SwitchState], TimesItsRuns, Audited, KeepsHours):
    """An asset with an `on` setpoint, which dependencies can refer to."""

    kind = "process"
    is_linked = False
    """Whether a dependency refers to it."""
    ends_with_the_plan = False
    """Whether a run that reaches the plan's end counts as ending there."""
    crews: Set[str] = frozenset()
    """Those of the things that it takes which it needs from the command on, and not only once it runs."""

    def __init__(self, name: str, switching: Switching) -> None:
        super().__init__(name)
        self.switching, self.is_scheduled = switching, switching.scheduled

    def cost_of_most_made(self, snapshot: Snapshot, per_kwh: float) -> float:
        return super().cost_of_most_made(snapshot, per_kwh) + self.switching.start_cost / _USUAL_RUN_HOURS

    def initial_state(self) -> SwitchState:
        return SwitchState()

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.crews = {name for name in self.most_taken if not isinstance(assets[name], Resource)}

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        rules, on = self.switching, self.running(result)
        if rules.windows is not None:
            is_open = open_throughout(rules.windows, result.grid, rules.zone)
            checks.forbid(self.name, "runs outside its window", on & ~is_open)
            checks.shortfall(rules.off_schedule, (rules.scheduled & is_open & ~on) * 1.0)

    def may_run(self, grid: TimeGrid) -> Array:
        return self.switching.allowed(grid)

    def working_hours(self, grid: TimeGrid) -> Array:
        return hours_inside(self.switching.windows, grid, self.switching.zone)

    def is_on(self, snapshot: Snapshot) -> bool:
        return self.state(snapshot).on

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.setpoints, 0.0)

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return {name: 0.0 for name in ("on", "rate") if name in self.setpoints}

    def first_state(self, signal: str, value: float, time: Instant) -> SwitchState | None:
        """A machine that is found running pays no start, but its minimum run is counted from now."""
        return SwitchState(on=True, since=time) if signal == "on" and value > 0.5 else None

    def last_known(self, snapshot: Snapshot, on: Array) -> Array:
        """A measured `on` without its gaps: silence is not a stop."""
        return (held(on, self.state(snapshot).on) > 0.5) * 1.0

    def actual_from_command(
        self,
        snapshot: Snapshot,
        measured: Mapping[str, Array],
        commanded: Mapping[str, float],
        starting: Array,
        taken_as: bool | None,
    ) -> dict[str, Array]:
        state, reported = self.state(snapshot), measured["on"]
        runs = held(reported, state.runs) > 0.5
        on = runs | (starting & (np.cumsum(runs) == 0)) if taken_as is None else np.full(len(runs), taken_as)
        actual = self.actual(snapshot, {**measured, "on": on * 1.0}, commanded)
        return {**actual, RUNS: runs & on, "seen": ~np.isnan(reported)}

    @property
    def start_delay(self) -> float:
        return self.switching.start_delay

    def switched_at(self, snapshot: Snapshot) -> Instant | None:
        return self.state(snapshot).since

    def cut_short_at(self, snapshot: Snapshot, moment: Instant) -> SoftConstraint | None:
        state, rules = self.state(snapshot), self.switching
        return rules.commitment(state) if moment < rules.committed_until(state, snapshot) else None

    def running(self, result: SimulationResult) -> Array:
        return result.setpoints[self.name]["on"] > 0.5

    def running_share(self, result: SimulationResult) -> Array:
        """The share of each step in which it really runs: while it is on, and no longer starting."""
        on, grid = self.running(result), result.grid
        runs_from = self.switching.runs_from(result, on, self.state(result.snapshot))
        return np.asarray(on * np.clip((grid.ends - runs_from) / (grid.ends - grid.starts), 0, 1))

    def stopping(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(~on & np.append(self.state(result.snapshot).on, on[:-1]))

    def starting(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(on & ~np.append(self.state(result.snapshot).on, on[:-1]))
