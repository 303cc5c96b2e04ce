"""The states that the site file gives a machine for the beginning and the end of a plan."""

from dataclasses import dataclass
from datetime import tzinfo

from ehms.assets.parts.phases.physics import Phases
from ehms.assets.parts.switching.state import DayCount, RampState, RestState, SetupState, SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.calendar import wall_clock
from ehms.series.clock import Instant, local


@dataclass(frozen=True)
class Initial:
    running: bool
    seconds: float | None = None
    """For how long it has been running, or resting. None is longer than any rule asks."""
    level: str = ""
    setup: str = ""
    rate: float | None = None

    def applied_to(self, state: SwitchState, now: Instant, zone: tzinfo) -> SwitchState:
        since = None if self.seconds is None else now - self.seconds
        update: dict[str, object] = {"on": self.running, "since": since}
        if not self.running:
            update["rest_state"] = RestState(level=self.level, entered=since, stopped=since)
        if self.rate is not None:
            update["ramp_state"] = RampState(rate=self.rate)
        if self.setup:
            update["setup_state"] = SetupState(setup=self.setup, told=self.setup * self.running, since=since)
        if since is not None:
            midnight = wall_clock(local(now, zone).date(), 0, zone)
            seen_from, starts = max(since, midnight), int(self.running and since >= midnight)
            seconds = (now - seen_from) * self.running
            update["day_count"] = DayCount(seen_from=seen_from, until=now, seconds=seconds, starts=starts)
        return state.model_copy(update=update)


@dataclass(frozen=True)
class Final:
    asset: str
    running: bool
    level: int
    """The number of the standby level to end at, or 0 for any."""

    @property
    def missed(self) -> SoftConstraint:
        return SoftConstraint(self.asset, "does not end in its final state", Rank.OUTLOOK, "", 1.0)

    def check(self, result: SimulationResult, state: SwitchState, phases: Phases | None) -> None:
        """`state` is that at the grid's end."""
        is_met, end = state.runs if self.running else not state.on, result.grid.end
        if phases and self.level:
            rest = phases.rest(state)
            is_met &= phases.number(rest) == self.level and phases.shutdown_end(rest) <= end + TIME_TOLERANCE
        if not result.snapshot.open_ended:
            result.checks.shortfall_once(self.missed, float(not is_met), (end, end))
