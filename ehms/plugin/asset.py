"""The core of an asset's contract. docs/asset-kinds.md shows how to add a kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Literal

from ehms.domain.result import SimulationResult
from ehms.series.sources import Source


class Stage(IntEnum):
    """Assets are simulated and formulated in this order, so that each sees the flows of those before it."""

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


# Every asset that is commanded and can be held at rest may report these, whatever its kind.
STATUS_SIGNALS = {
    "local": Signal("whether it is switched to local control", kind="boolean"),
    "fault": Signal("whether a fault keeps it from working", kind="boolean"),
}


class Asset(ABC):
    """Anything that draws, yields, holds, constrains or prices a resource.

    This is the core that every kind has. What a kind can do beyond it, it says by inheriting from the
    classes in `ehms.plugin.capabilities`.
    """

    kind: ClassVar[str]
    """What messages call it, such as "battery"."""
    stage: ClassVar[Stage]
    counts_steps: ClassVar[bool] = False
    """Whether its rules hold only on steps of the site's own length. Else longer steps are tried too."""
    approximated = False
    """Whether its formulation only approximates its physics, so that a bound needs a model of its own."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.signals: dict[str, Signal] = {}
        """What the plant reports of it."""
        self.setpoints: dict[str, Signal] = {}
        self.inputs: dict[str, Source] = {}
        """Its values that vary in time, such as a demand. A snapshot holds them in `series`."""
        self.most_made: dict[str, float] = {}
        self.most_taken: dict[str, float] = {}
        """Per store, the most that it can put in and take out in an hour."""
        self.place: tuple[str | int, ...] = ()
        """Its keys in the site file."""

    @abstractmethod
    def simulate(self, result: SimulationResult) -> None:
        """Work out what its setpoints do: its flows, power, costs, broken rules and next state."""

    def connect(self, assets: Mapping[str, "Asset"]) -> None:  # noqa: B027
        """Look at the other assets, once all exist."""
