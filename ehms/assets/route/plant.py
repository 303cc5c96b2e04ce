"""A route's stages and units, and the orders that follow it."""

from dataclasses import dataclass
from typing import Self

from pydantic import Field

from ehms.plugin.state import State
from ehms.series.clock import CalendarTime, Instant


@dataclass(frozen=True)
class Unit:
    name: str
    stage: int
    kw: float
    turn_down_kw: float
    setup: float


@dataclass(frozen=True)
class RouteStage:
    name: str
    units: tuple[Unit, ...]
    transfer: float
    longest_wait: float | None
    """From the end of this stage to the start of the next, the transfer included."""
    unbroken: bool


class Order(State):
    number: int
    durations: dict[str, float]
    """Seconds on each unit that can take it."""
    group: str | None = None
    due: CalendarTime | None = None
    ready: Instant | None = 0.0
    """When it can start its next stage; None while it is on a unit."""
    stage: int = 0
    """The stage that it is on, or waits for."""
    due_assumed: bool = False
    """Whether `due` was counted from the moment when the order was first seen, as it named no date."""

    def shifted(self, seconds: float) -> Self:
        """A release and a due date that were given are on the calendar, and stay."""
        ready = super().shifted(seconds).ready if self.stage else self.ready
        due = self.due + seconds if self.due and self.due_assumed else self.due
        return self.model_copy(update={"ready": ready, "due": due})


class Job(State):
    orders: tuple[int, ...]
    """One order, or those of a group that are worked without a break."""
    begun: int = 1
    """How many of them have been taken on."""
    started: Instant
    progress: float = 0.0


class UnitState(State):
    number: int = 0
    """The first order of its latest job. Another number in a setpoint starts the next."""
    job: Job | None = None
    free: Instant = 0.0
    """When its setup is over."""
    turned_down_kw: float = 0.0
    turned_down_until: CalendarTime = 0.0


class RouteState(State):
    orders: dict[int, Order] = Field(default_factory=dict)
    """Those that are not finished, in the order in which they came."""
    units: dict[str, UnitState] = Field(default_factory=dict)
    finished: tuple[int, ...] = ()
    """The latest finished or cancelled orders, so that one which is sent again is not made twice."""
