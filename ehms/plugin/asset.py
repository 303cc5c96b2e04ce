"""The contract of an asset's physics. docs/asset-kinds.md shows how to add a kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError
from ehms.plugin.state import State
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.series.sources import Source


class Stage(IntEnum):
    """Assets are played and formulated in this order, so that each sees the flows of those before it."""

    MACHINES = 10
    LINKS = 20
    ZONES = 25
    STORES = 30
    FEEDER = 35
    METER = 40
    TRADE = 45
    TARIFF = 50


@dataclass(frozen=True)
class Signal:
    """A value that an asset reports or is sent."""

    meaning: str
    unit: str = ""
    kind: Literal["number", "integer", "boolean"] = "number"
    required: bool = False
    """Whether the plant may be commanded only while this signal is known."""
    span: float = 0.0
    """For a level, the size against which a deviation from the plan is judged."""
    highest: float = math.inf
    """The most that it can truly be, in size."""
    counts_up: bool = False
    replans: bool = False
    """Whether any change in it calls for a fresh plan."""

    def to_json(self, value: float) -> float | int | bool:
        if self.kind == "number":
            return round(float(value), 9) + 0.0
        return bool(round(value)) if self.kind == "boolean" else round(value)


class Notice(BaseModel):
    """The body of a message for an asset, such as a new order."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


class Asset(ABC):
    """Anything that draws, yields, holds, constrains or prices a resource."""

    kind: ClassVar[str]
    stage: ClassVar[Stage]
    works_in_lots: ClassVar[bool] = False
    """Whether it takes and yields exact amounts at step boundaries, rather than flows."""
    counts_steps: ClassVar[bool] = False
    """Whether its rules hold only on steps of the site's own length."""
    weather: ClassVar[tuple[str, ...]] = ()
    """The inputs that are forecasts of the weather, and so may turn out wrong."""
    approximated = False
    """Whether its formulation may only approximate its physics, so that a bound needs a model of its own."""
    offers_reserve = False
    can_rest: ClassVar[bool] = True
    """Whether it can be held `at_rest`, if it has setpoints."""
    can_be_stopped: ClassVar[bool] = False
    """Whether coming to rest takes its load off at once."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.signals: dict[str, Signal] = {}
        self.setpoints: dict[str, Signal] = {}
        self.inputs: dict[str, Source] = {}
        self.topics: dict[str, type[Notice]] = {}
        """The messages that it takes in."""
        self.place: tuple[str | int, ...] = ()
        """Its keys in the site file."""
        self.most_made: dict[str, float] = {}
        """Per resource, the most that the asset can yield in an hour."""
        self.most_taken: dict[str, float] = {}

    @abstractmethod
    def simulate(self, result: SimulationResult) -> None:
        """Play this asset's setpoints: note its flows, power, costs, broken rules and next state."""

    def connect(self, assets: Mapping[str, "Asset"]) -> None:  # noqa: B027
        """Look at the other assets, once all exist."""

    def has_unfinished_work(self, snapshot: Snapshot) -> bool:
        """Whether it holds a lot that has taken energy, and is in no store yet."""
        return False

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """What the asset does when nobody commands it."""
        return dict.fromkeys(self.setpoints, 0.0)

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        """The setpoints that are pinned while an override or a fault keeps it from working."""
        return self.safe_setpoints(snapshot)

    def found(self, signal: str, value: float, time: Instant) -> State | None:
        """The state to assume from the first reading ever of a signal, where that tells of the past."""
        return None

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        """What the asset really did, in the form of setpoints, from its signals (NaN while unknown)."""
        return {}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> State | None:
        """The state that the physics arrived at, set right by the signals that have just come in."""
        return None

    def notified(self, snapshot: Snapshot, notice: Any) -> State:
        """The state after a message on one of its topics. Raises InputError to refuse it."""
        raise InputError(f"{self.name} takes no messages")

    def can_turn_down(self, assets: Mapping[str, "Asset"]) -> bool:
        """Whether it notes its `room` in the ledger and the model, and can be `turned_down`."""
        return False

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, State | None]:
        """The setpoints that cut up to `kw` at once, the kW that they cut, and its state if that changes."""
        return dict(values), 0.0, None

    def readings(self, result: SimulationResult) -> dict[str, float]:
        """What a simulated plant reports at the start of a ledger that lasts a moment."""
        return {name: float(values[0]) for name, values in result.report.outputs[self.name].items()}

    def disturbed(self, setpoints: Mapping[str, float], error: float) -> dict[str, float]:
        """What a real machine makes of its setpoints when it is off by the share `error`."""
        return dict(setpoints)

    def holds_nothing(self) -> bool:
        """Whether this is a resource whose flows must match at every moment."""
        return False
