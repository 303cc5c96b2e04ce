"""A route's stages and units, and the orders that follow it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from pydantic import Field

from ehms.assets.route.calendar import Calendar
from ehms.assets.route.work import Amounts, Materials, Work, lots, rates
from ehms.plugin.state import State
from ehms.series.clock import CalendarTime, Instant


@dataclass(frozen=True)
class ChangeoverRule:
    before: frozenset[str] | None
    after: frozenset[str] | None
    """The products that it is for; None for any."""
    work: Work

    def matches(self, before: str | None, after: str) -> bool:
        return (self.before is None or before in self.before) and (self.after is None or after in self.after)


@dataclass(frozen=True, eq=False)
class Unit:
    name: str
    stage: int
    kw: float
    turn_down_kw: float
    setup: float
    standby_kw: float
    calendar: Calendar
    pausable: bool
    crew: Amounts
    materials: Mapping[str | None, Materials]
    """Per product, and under None for an order without one."""
    changeovers: tuple[ChangeoverRule, ...]
    initial_product: str | None

    @cached_property
    def products(self) -> tuple[str | None, ...]:
        """By their numbers in setpoints and telemetry, where 0 stands for none."""
        return None, *filter(None, self.materials)

    def work(self, order: "Order") -> Work:
        """For an order that it can take."""
        seconds, size, materials = order.durations[self.name], order.size or 0, self.materials[order.product]
        return Work(
            seconds,
            order.power.get(self.name, self.kw),
            removed=lots(materials.takes, size),
            added=lots(materials.makes, size),
            taken=rates(materials.takes, size, seconds),
            made=rates(materials.makes, size, seconds),
            crew=self.crew,
            product=order.product if self.changeovers else None,
        )

    def changeover(self, before: str | None, after: str) -> Work:
        """The first that matches. If the present set-up is not known, it is the longest that may be due."""
        works = (
            next((rule.work for rule in self.changeovers if rule.matches(product, after)), Work())
            for product in (self.products if before is None else [before])
            if product != after
        )
        return max(works, key=lambda work: (work.seconds, work.cost), default=Work())


@dataclass(frozen=True)
class RouteStage:
    name: str
    units: tuple[Unit, ...]
    transfer: float
    longest_wait: float | None
    """From the end of this stage to the start of the next, the transfer included."""
    unbroken: bool

    @cached_property
    def calendar(self) -> Calendar:
        """When any of its units may work."""
        each = [unit.calendar.windows for unit in self.units]
        windows = None if None in each else tuple(dict.fromkeys(w for ws in each for w in ws or ()))
        return Calendar(windows, self.units[0].calendar.steps)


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
    product: str | None = None
    size: float | None = None
    size_unit: str = ""
    power: dict[str, float] = Field(default_factory=dict)
    """The kW on each unit for which the order or its product gives them."""

    @property
    def label(self) -> str:
        return f"order {self.number}" + f" ({self.product})" * bool(self.product)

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


class Changeover(State):
    before: str | None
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
    product: str | None = None
    """What it is set up for, or is being changed over to."""
    changeover: Changeover | None = None
    output: dict[str, float] = Field(default_factory=dict)
    """The lots of its last job, which reach their stores at the next step boundary."""


class RouteState(State):
    orders: dict[int, Order] = Field(default_factory=dict)
    """Those that are not finished, in the order in which they came."""
    units: dict[str, UnitState] = Field(default_factory=dict)
    finished: tuple[int, ...] = ()
    """The latest finished or cancelled orders, so that one which is sent again is not made twice."""
    closed: dict[int, tuple[CalendarTime | None, CalendarTime | None]] = Field(default_factory=dict)
    """For the latest of those, the due date and the finish. One that was cancelled has no finish."""
