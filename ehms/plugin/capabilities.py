"""What an asset may be able to do beyond the core of the contract."""

from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Generic, TypeVar

from ehms.domain.checks import Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.state import State
from ehms.series.grid import Array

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
