from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.assets.parts.audit import open_throughout
from ehms.domain.checks import TIME_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.capabilities import Audited, Electrical, Stateful, Switchable
from ehms.plugin.state import State
from ehms.series.calendar import Window, inside
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid, held, runs


class SwitchState(State):
    on: bool = False
    since: Instant | None = None
    """When it last switched. None means longer ago than any rule looks back."""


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

    @property
    def has_rules(self) -> bool:
        return bool(self.min_run or self.max_run or self.min_rest or self.start_cost or self.scheduled)

    @property
    def off_schedule(self) -> SoftConstraint:
        return SoftConstraint(self.asset, "stands still within its schedule", Rank.COMMITMENTS, "", 1.0)

    def allowed(self, grid: TimeGrid) -> Array:
        return inside(self.windows, grid, self.zone)

    def commitment(self, state: SwitchState) -> SoftConstraint:
        """To finish the run or rest that began before the plan. Soft, since a full store may rule it out."""
        rule = "minimum run cut short" if state.on else "minimum rest cut short"
        return SoftConstraint(self.asset, rule, Rank.COMMITMENTS, "", 1.0)

    def committed(self, state: SwitchState, snapshot: Snapshot) -> Array:
        """The steps in which it must stay as it is."""
        least = self.min_run if state.on else self.min_rest
        until = -np.inf if state.since is None else state.since + least - snapshot.lateness
        return snapshot.grid.starts < until - TIME_TOLERANCE

    def simulate(self, result: SimulationResult, on: Array, state: SwitchState) -> SwitchState:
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
                length = grid.edges[after] - grid.edges[first]
                if first == 0 and state.on == running:
                    length += grid.start - (state.since or grid.start) - result.snapshot.lateness
                elif after < len(grid):
                    too_short[after] = length < least - TIME_TOLERANCE
                too_long[after - 1] = running and length > (self.max_run or np.inf) + TIME_TOLERANCE
            result.checks.forbid(self.asset, f"breaks its minimum {rule}", too_short)
            result.checks.forbid(self.asset, "breaks its maximum run", too_long)
        changes = on != np.concatenate([[state.on], on[:-1]])
        if self.start_cost:
            result.bill.costs["starts"] += self.start_cost * int((changes & on).sum())
        since = float(grid.starts[changes][-1]) if changes.any() else state.since
        return SwitchState(on=bool(on[-1]), since=since)


class Machine(Electrical, Stateful[SwitchState], Switchable, Audited):
    """An asset with an `on` setpoint, which dependencies can refer to."""

    kind = "process"
    is_linked = False
    """Whether a dependency refers to it."""
    ends_with_the_plan = False
    """Whether a run that reaches the plan's end counts as ending there."""

    def __init__(self, name: str, switching: Switching) -> None:
        super().__init__(name)
        self.switching, self.is_scheduled = switching, switching.scheduled

    def initial_state(self) -> SwitchState:
        return SwitchState()

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        rules, on = self.switching, self.running(result)
        if rules.windows is not None:
            is_open = open_throughout(rules.windows, result.grid, rules.zone)
            checks.forbid(self.name, "runs outside its window", on & ~is_open)
            checks.shortfall(rules.off_schedule, (rules.scheduled & is_open & ~on) * 1.0)

    def may_run(self, grid: TimeGrid) -> Array:
        return self.switching.allowed(grid)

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

    def running(self, result: SimulationResult) -> Array:
        return result.setpoints[self.name]["on"] > 0.5

    def stopping(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(~on & np.append(self.state(result.snapshot).on, on[:-1]))

    def starting(self, result: SimulationResult) -> Array:
        on = self.running(result)
        return np.asarray(on & ~np.append(self.state(result.snapshot).on, on[:-1]))
