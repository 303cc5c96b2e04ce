"""Capabilities that say what an asset is, physically."""

from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from ehms.domain.checks import Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.state import State
from ehms.series.calendar import Span
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid

S = TypeVar("S", bound=State)


class Electrical(Asset):
    """It draws electric power, or feeds it in."""

    generates = False
    """Whether its power can be negative."""
    bus: str | None = None
    kvar_per_kw = 0.0
    heats: Mapping[str, float] = MappingProxyType({})
    """Per zone, the share of its power that ends up there. These three come from `ElectricalSpec`."""

    @abstractmethod
    def power_range(self, snapshot: Snapshot) -> tuple[Array | float, Array | float]:
        """The least and the most kW that it can draw, from its ratings. The verifier holds it to them."""

    def cost_of_most_made(self, snapshot: Snapshot, per_kwh: float) -> float:
        """About what it costs to make `most_made`, without the materials. It prices a missing stock."""
        return per_kwh * max(float(np.max(self.power_range(snapshot)[1])), 0.0)


class Stateful(Asset, Generic[S]):
    """It remembers something from one plan to the next, such as a level or the time of its last start."""

    @abstractmethod
    def initial_state(self) -> S:
        """Its state while nothing has been measured or recorded."""

    def state(self, snapshot: Snapshot) -> S:
        """Its state at the start of the snapshot's grid."""
        stored, initial = snapshot.states.get(self.name), self.initial_state()
        return initial if stored is None else type(initial).model_validate(stored)

    def after_clock_jump(self, state: S, seconds: float) -> S:
        """No time has passed for the plant, so each run, rest and wait keeps its length."""
        return state.shifted(seconds)


class Audited(Asset):
    """Its physics and its formulation share code that reads a rule, so the verifier reads that rule again."""

    @abstractmethod
    def audit(self, result: SimulationResult, checks: Checks) -> None:
        """Note in `checks` what a simulated plan breaks or misses, without calling the shared code."""


class Resource(Asset):
    """Other assets make it and take it: a store of material, or a network for heat or gas."""

    kind = "store"
    unit: str

    @property
    @abstractmethod
    def is_storable(self) -> bool:
        """If not, its flows must match at every moment."""

    @property
    @abstractmethod
    def has_dues(self) -> bool:
        """Whether amounts of it must be made by deadlines."""

    @abstractmethod
    def amounts_due(self, snapshot: Snapshot) -> list[tuple[Instant, float]]:
        """The deadline of each amount that can be worked on within the grid, and what is left to make."""

    @abstractmethod
    def nearness(self, level: float, share: float) -> Literal["low", "full"] | None:
        """Which end of its band a level is near, to within a share of its capacity."""

    def unit_price(self, snapshot: Snapshot) -> float:
        """What the site file says that a unit of it costs, or earns."""
        return 0.0


class HoldsStock(Asset):
    """Its state has a `level`, which the runs that a backtest compares must all end with."""

    ends_freely = False
    """Whether the site file leaves its level at a plan's end to the look-ahead."""
    must_be_emptied = False
    """Whether it fills by itself, so that its closing level is a ceiling and not a floor."""

    @abstractmethod
    def level(self, snapshot: Snapshot) -> float:
        """At the start of the snapshot's grid."""

    def replacement_cost(self, per_kwh: float, resources: Mapping[str, float]) -> float:
        """What a unit of its level costs, given the cost of electricity and of each resource."""
        return 0.0

    def closing_state(self, reached: dict[str, Any], level: float, is_last: bool) -> dict[str, Any]:
        """The state for another run to end a day in: the one that ehms `reached`, but at this level."""
        return {**reached, "level": level}


class TakesHeat(Asset):
    """Other assets can name it under `heats`."""

    kind = "zone"


class WorksInLots(Asset):
    """It takes and yields exact amounts at step boundaries, and lists its work as tasks."""

    @property
    def task_units(self) -> list[str]:
        """The units that its tasks run on."""
        return [self.name]

    @abstractmethod
    def has_unfinished_work(self, snapshot: Snapshot) -> bool:
        """Whether it holds a lot that has taken energy, and is in no store yet."""


class KeepsHours(Asset):
    """It may work only at some times, such as in shifts. Work that is due later is paced by these."""

    @abstractmethod
    def working_hours(self, grid: TimeGrid) -> Array:
        """For each step, the hours in which it may work. The grid may reach far beyond a plan."""


class CapsPower(Asset):
    """It limits the site's power."""

    @abstractmethod
    def capped_below(self, kw: float, start: Instant, end: Instant) -> list[Span]:
        """The times in a span at which a standing limit allows less than `kw`."""


class LimitsGroup(Asset):
    """It limits the power of some assets at every moment. Its signal `power`, if reported, is their sum."""

    limit: float
    unit: str

    @property
    @abstractmethod
    def behind(self) -> Mapping[str, Electrical]:
        """Those assets, by name, with those of the groups that are nested in it."""

    @property
    @abstractmethod
    def nested(self) -> list[str]:
        """The groups that are directly behind it."""

    @abstractmethod
    def headroom(
        self, power: Mapping[str, Array | float], unlisted_kw: Array | float, asset: str | None = None
    ) -> tuple[float, float]:
        """The kW that an asset may draw more, and less, in all steps. Negative if a limit is passed."""


class FollowsWeather(Asset):
    """Some of its inputs are forecasts of the weather. The simulated plant makes them turn out wrong."""

    weather: ClassVar[tuple[str, ...]]


class Unplanned(Electrical):
    """Its power is forecast rather than chosen, so the service measures that forecast's error.

    The low end of its `power_range` is the forecast.
    """

    learnt_inputs: ClassVar[tuple[str, ...]] = ()
    """The inputs that can be learnt from its own signals."""

    def observed_inputs(self, result: SimulationResult) -> dict[str, Array]:
        """The values that those inputs really had, in a simulation of what was measured."""
        return {}

    def is_held_back(self, result: SimulationResult) -> Array:
        """The steps in which a setpoint hid what it would have drawn or given by itself."""
        return np.zeros(len(result.grid), bool)
