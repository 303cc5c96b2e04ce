"""What a machine remembers from one plan to the next. A part that it does not use is None."""

from ehms.plugin.bias import Bias
from ehms.plugin.state import State
from ehms.series.clock import Instant


class RestState(State):
    """Its present rest or, while it is on, its latest. A time of None is longer ago than any rule asks."""

    level: str = ""
    """The name of the standby level. One that the site file does not have stands for the deepest."""
    entered: Instant | None = None
    """When the shut-down to that level began."""
    stopped: Instant | None = None
    """When it last stopped running. A start-up that is broken off does not move this."""


class RampState(State):
    rate: float
    anchor: float = 0.0
    anchored: Instant | None = None
    """`anchor` is the rate that it had just before this step boundary."""


class DayCount(State):
    """What it has done since midnight, or since `seen_from` if that is later."""

    seen_from: Instant
    until: Instant
    seconds: float = 0.0
    starts: int = 0


class SetupState(State):
    setup: str = ""
    """The operating state that it is set up for, if that is known. It lasts through a stop."""
    told: str = ""
    """While it is on, the operating state that it is in, or is changing to."""
    since: Instant | None = None
    """When that changeover began or, once it is over, when the work in that state began."""


class SwitchState(State):
    on: bool = False
    since: Instant | None = None
    """When it last switched, or began to run. None means longer ago than any rule looks back."""
    starting: bool = False
    """It was switched on, and does not run yet."""
    rested_since: Instant | None = None
    """While it is starting, when its rest began. That rest goes on if the start fails."""
    bias: Bias = Bias()
    rest_state: RestState | None = None
    ramp_state: RampState | None = None
    day_count: DayCount | None = None
    setup_state: SetupState | None = None

    @property
    def runs(self) -> bool:
        return self.on and not self.starting
