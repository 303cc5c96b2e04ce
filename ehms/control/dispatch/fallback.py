"""The fallback level: what the plant runs on, from a fresh plan down to its PLCs' local control.

| event            | from               | to                                       |
|------------------|--------------------|------------------------------------------|
| plan_adopted     | any                | FOLLOWING, or IDLE if it may not be sent |
| planning_failed  | any                | the same, with a failure noted           |
| step_followed    | FOLLOWING          | the same, with the time noted            |
| plan_discarded   | STOPPING           | WAITING; any failure is cleared          |
| clock_jumped     | FOLLOWING          | WAITING                                  |
| no_step_left     | FOLLOWING, WAITING | STOPPING, if a failure is noted          |
| handed_back      | any                | IDLE                                     |
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ehms.control.dispatch.availability import Availability
from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.planning.plan import Plan
from ehms.series.clock import Instant


class FallbackLevel(StrEnum):
    SHADOW = "shadow"
    FRESH = "fresh_plan"
    LAST_GOOD = "last_good_plan"
    SAFE = "safe_state"
    HANDED_BACK = "handed_back"


class _State(Enum):
    IDLE = auto()
    """Nothing is sent until a new plan comes."""
    FOLLOWING = auto()
    """The adopted plan's steps are sent, as far as it reaches."""
    WAITING = auto()
    """The plant keeps its last setpoints until the next cycle ends."""
    STOPPING = auto()
    """Each asset is sent its safe state."""


@dataclass(frozen=True, eq=False)
class Adopted:
    number: int
    plan: Plan
    holds: tuple[Override, ...]
    limits: tuple[Limit, ...]
    """The overrides and the limits that the plan was made with."""


class Fallback:
    """A state machine that changes only through the events in the table above."""

    def __init__(self, availability: Availability) -> None:
        self._availability = availability
        self._state = _State.IDLE
        self._adopted: Adopted | None = None
        self._failure: str | None = None
        self._last_followed: Instant = 0.0

    def plan_adopted(self, now: Instant, adopted: Adopted, may_send: bool) -> None:
        self._state = _State.FOLLOWING if may_send else _State.IDLE
        self._adopted, self._failure, self._last_followed = adopted, None, now

    def planning_failed(self, why: str) -> None:
        self._failure = why

    def plan_discarded(self) -> None:
        """Planning works, but its plan was out of date when it came."""
        self._failure = None
        if self._state is _State.STOPPING:
            self._state = _State.WAITING

    def clock_jumped(self) -> None:
        """The plan's steps no longer mean the present."""
        if self._state is _State.FOLLOWING:
            self._state = _State.WAITING

    def step_followed(self, now: Instant) -> None:
        self._last_followed = now

    def no_step_left(self) -> None:
        if self._failure and self._state is not _State.IDLE:
            self._state = _State.STOPPING

    def handed_back(self) -> None:
        self._state = _State.IDLE

    @property
    def adopted(self) -> Adopted | None:
        return self._adopted

    @property
    def plan(self) -> Plan | None:
        """The latest adopted plan, whether or not it is in force."""
        return self._adopted.plan if self._adopted else None

    @property
    def number(self) -> int:
        return self._adopted.number if self._adopted else 0

    @property
    def failure(self) -> str | None:
        """Why the last cycle gave no plan."""
        return self._failure

    @property
    def is_following(self) -> bool:
        return self._state is _State.FOLLOWING

    @property
    def safe_until(self) -> Instant | None:
        """While the safe state is to be sent: when that ends."""
        if self._state is not _State.STOPPING or self.plan is None:
            return None
        control = self._availability.site.control
        return min(self.plan.grid.end, self._last_followed + control.step) + control.safe_for

    def plan_in_force(self, now: Instant) -> Plan | None:
        plan = self.plan if self.is_following and not self._availability.in_shadow else None
        return plan if plan and plan.grid.index(now) is not None else None

    def level(self, now: Instant) -> FallbackLevel:
        if self._availability.in_shadow:
            return FallbackLevel.SHADOW
        if not self._availability.reaches_plant(now):
            return FallbackLevel.HANDED_BACK
        if self._state is _State.STOPPING:
            return FallbackLevel.SAFE
        if not self._failure:
            return FallbackLevel.FRESH
        return FallbackLevel.LAST_GOOD if self.plan_in_force(now) else FallbackLevel.HANDED_BACK
