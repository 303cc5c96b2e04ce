from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from ehms.assets.parts.audit import open_throughout
from ehms.assets.parts.phases.physics import (
    STANDBY,
    Phase,
    Spent,
    raise_ratings,
    share_before,
)
from ehms.assets.parts.switching.ends import Initial
from ehms.assets.parts.switching.rules import RUNS, Switching
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.checks import Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import SoftConstraint
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import (
    Audited,
    Electrical,
    HasPhases,
    KeepsHours,
    Resource,
    Stateful,
    TimesItsRuns,
)
from ehms.series.calendar import hours_inside
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid, held

__all__ = ["RUNS", "Machine", "SwitchState", "Switching"]

# What a machine makes bears the cost of one start in every shift.
_USUAL_RUN_HOURS = 8.0


class Machine(Electrical, Stateful[SwitchState], TimesItsRuns, HasPhases, Audited, KeepsHours):
    """An asset with an `on` setpoint, which dependencies can refer to."""

    kind = "process"
    is_linked = False
    """Whether a dependency refers to it."""
    ends_with_the_plan = False
    """Whether a run that reaches the plan's end counts as ending there."""
    counts_switchings = False
    """Whether rows of its own build on its starts and stops."""
    crews: Set[str] = frozenset()
    """Those of the things that it takes which it needs from the command on, and not only once it runs."""

    def __init__(self, name: str, switching: Switching) -> None:
        super().__init__(name)
        self.switching, self.is_scheduled = switching, switching.scheduled

    def cost_of_most_made(self, snapshot: Snapshot, per_kwh: float) -> float:
        of_a_run = self.switching.start_cost + self.switching.stop_cost
        return super().cost_of_most_made(snapshot, per_kwh) + of_a_run / _USUAL_RUN_HOURS

    def initial_state(self) -> SwitchState:
        return SwitchState()

    def state(self, snapshot: Snapshot) -> SwitchState:
        if self.switching.initial is None or self.name in snapshot.states:
            return super().state(snapshot)
        return self.switching.initial.applied_to(
            self.initial_state(), snapshot.grid.start, self.switching.zone
        )

    def declare_phases(self) -> None:
        """Add what its phases need to its setpoints, its signals and its ratings, once it has set those."""
        if phases := self.switching.phases:
            raise_ratings(self.most_taken, self.most_made, phases)
            if len(phases.levels) > 1:
                self.setpoints[STANDBY] = self.signals[STANDBY] = phases.signal("on")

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
        safe, phases = dict.fromkeys(self.setpoints, 0.0), self.switching.phases
        return (
            {**safe, STANDBY: phases.shallowest(self.state(snapshot))} if phases and STANDBY in safe else safe
        )

    def initial_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        safe, initial = self.safe_setpoints(snapshot), self.switching.initial
        if not (initial and initial.running and self.is_on(snapshot)):
            return safe
        running = {"on": 1.0, STANDBY: 0.0, **self.running_setpoints(initial)}
        return {name: running.get(name, value) for name, value in safe.items()}

    def running_setpoints(self, initial: Initial) -> dict[str, float]:
        """Beside `on`, the setpoints with which the site file says that it runs at first."""
        return {}

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return {name: 0.0 for name in ("on", "rate") if name in self.setpoints}

    def first_state(self, signal: str, value: float, time: Instant) -> SwitchState | None:
        """A machine that is found running pays no start, but its minimum run is counted from now.

        The site file's `initial` holds only if this reading agrees with it.
        """
        initial, is_running = self.switching.initial, value > 0.5
        if signal != "on" or not (is_running or initial):
            return None
        if initial and initial.running == is_running:
            return initial.applied_to(self.initial_state(), time, self.switching.zone)
        return SwitchState(on=True, since=time) if is_running else SwitchState()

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

    def actual_standby(
        self, snapshot: Snapshot, on: Array, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        """The part of `actual` that its standby levels need."""
        if (phases := self.switching.phases) is None or STANDBY not in self.setpoints:
            return {}
        return {
            STANDBY: phases.actual(self.state(snapshot), on, measured[STANDBY], commanded.get(STANDBY, 0))
        }

    @property
    def start_delay(self) -> float:
        return self.switching.start_delay

    def next_start_delay(self, snapshot: Snapshot) -> float:
        phases = self.switching.phases
        return (
            phases.startup(phases.rest(self.state(snapshot)), snapshot.grid.start).time
            if phases
            else self.start_delay
        )

    def phase_end(self, snapshot: Snapshot) -> Instant:
        return self.switching.phase_end(self.state(snapshot), snapshot.grid.start)

    def activity(self, values: Mapping[str, Any]) -> str | None:
        return self.switching.phases.activity(values, values["on"]) if self.switching.phases else None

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
        return np.asarray(on * (1 - share_before(grid, runs_from)))

    def between_runs(self, result: SimulationResult, running_share: Array, standby_kw: float) -> Spent:
        """How it spends the time in which it does not run."""
        if not self.switching.phases:
            return [(Phase(kw=standby_kw), 1 - running_share)]
        return self.switching.course(result, self.running(result), self.state(result.snapshot)).spent

    def stopping(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(~on & np.append(self.state(result.snapshot).on, on[:-1]))

    def starting(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(on & ~np.append(self.state(result.snapshot).on, on[:-1]))
