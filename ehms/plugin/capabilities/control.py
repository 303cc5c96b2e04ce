"""Capabilities that say how the service measures and commands an asset."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import SoftConstraint
from ehms.plugin.asset import Asset
from ehms.plugin.bias import Bias, StatedValue
from ehms.plugin.state import State
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid
from ehms.spec.fields import Range


class Measured(Asset):
    """The plant reports its `signals`. Every asset that has signals is this."""

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        """What it really did in each step, in the form of setpoints. A signal is NaN while it is unknown."""
        return {}

    def first_state(self, signal: str, value: float, time: Instant) -> State | None:
        """The state to assume from the first reading ever of a signal, where that tells of the past."""
        return None

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> State | None:
        """The simulated state, set right by the signals that have just come in. None leaves it as it is."""
        return None

    def readings(self, result: SimulationResult) -> dict[str, float]:
        """What the simulated plant reports, from a simulation that lasts a moment."""
        return {name: float(values[0]) for name, values in result.report.outputs[self.name].items()}


class Controllable(Measured):
    """It takes `setpoints`, and has a safe state. Every asset that has setpoints is this."""

    can_rest: ClassVar[bool] = True
    """Whether an override or a fault can hold it `at_rest`."""

    @abstractmethod
    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """What it does when nobody commands it."""

    @abstractmethod
    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        """It must give a value for each setpoint, also where nothing is measured or commanded."""

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        """The setpoints that are pinned while an override or a fault keeps it from working."""
        return self.safe_setpoints(snapshot)

    def initial_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """What it does in the simulated plant until its first command."""
        return self.safe_setpoints(snapshot)

    def disturbed(self, setpoints: Mapping[str, float], error: float) -> dict[str, float]:
        """What the simulated plant makes of its setpoints when it is off by the share `error`."""
        return dict(setpoints)


class CanBeStopped(Controllable):
    """The guard can shed it by bringing it to rest. What that saves comes from its physics."""


class CanTurnDown(Controllable):
    """It can draw less at once without stopping, for the guard and for reserve.

    Its physics and its formulation both note by how much, in `loads.headroom`.
    """

    offers_reserve = False
    """Whether the site sells that headroom."""

    @abstractmethod
    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        """Whether this one can, as its site file describes it."""

    @abstractmethod
    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, State | None]:
        """The setpoints that cut up to `kw` at once, the kW that they cut, and its state if that changes."""


class TakesTurns(CanBeStopped):
    """It consists of like parts that pause one by one, and no minimum run keeps them from switching."""

    @abstractmethod
    def without_swaps(
        self, snapshot: Snapshot, values: Mapping[str, Any], in_force: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Setpoints for the same power, which leave it with the parts that are on, unless others need it."""


def can_turn_down(assets: Mapping[str, Asset]) -> dict[str, CanTurnDown]:
    return {name: a for name, a in assets.items() if isinstance(a, CanTurnDown) and a.can_turn_down(assets)}


class StoresPower(CanTurnDown):
    """If it can turn down, the guard may move its setpoint `power`, positive to charge, each second."""

    @abstractmethod
    def most_charge_kw(self, snapshot: Snapshot, hours: float) -> float:
        """The most that it can take for so long."""

    @property
    @abstractmethod
    def rated_kw(self) -> float:
        """The greater of its ratings for charging and discharging."""


class Curtailable(Controllable):
    """If it has setpoints, they are `curtailed` and `limit`, with which the guard keeps the export limit."""


class Switchable(CanBeStopped):
    """It has the setpoint and the signal `on`, and an operator can hold it on."""

    is_scheduled = False
    """Whether it must run whenever it may."""
    is_interchangeable = False
    """Whether it may swap the rest of its plan with a machine that the site file describes alike."""

    @abstractmethod
    def may_run(self, grid: TimeGrid) -> Array:
        """The steps that lie inside its window."""

    @abstractmethod
    def is_on(self, snapshot: Snapshot) -> bool:
        """At the start of the snapshot's grid."""


class TimesItsRuns(Switchable):
    """It times its runs and rests, so the service follows each start from the command until it runs."""

    @property
    @abstractmethod
    def start_delay(self) -> float:
        """The seconds that the site file states for a start. Of several, the longest."""

    def next_start_delay(self, snapshot: Snapshot) -> float:
        """The same for a start at the beginning of the snapshot's grid."""
        return self.start_delay

    @abstractmethod
    def actual_from_command(
        self,
        snapshot: Snapshot,
        measured: Mapping[str, Array],
        commanded: Mapping[str, float],
        starting: Array,
        taken_as: bool | None,
    ) -> dict[str, Array]:
        """`actual`, but it is on while it is `starting`. `taken_as` overrules what it reports."""

    @abstractmethod
    def switched_at(self, snapshot: Snapshot) -> Instant | None:
        """When it last switched, or began to run."""

    @abstractmethod
    def cut_short_at(self, snapshot: Snapshot, moment: Instant) -> SoftConstraint | None:
        """The minimum run or rest that a switch at this moment would cut short, if any."""


class HasPhases(Controllable):
    """A command sets off a phase, such as a start-up, so that its power may change within a step."""

    @abstractmethod
    def phase_end(self, snapshot: Snapshot) -> Instant:
        """When its latest phase ends, or ended. Minus infinity if it has had none."""

    def activity(self, values: Mapping[str, Any]) -> str | None:
        """A step's phase, standby level or state in a word or two, from its setpoints and its outputs."""
        return None


class HasBias(Switchable):
    """The service learns by how much its power and its flows differ from the site file."""

    stated: Mapping[str, Sequence[StatedValue]] = MappingProxyType({})
    """Per store, and under `POWER`, the values that the operator is told to correct."""

    @abstractmethod
    def bias(self, snapshot: Snapshot) -> Bias:
        """What its physics and its formulation allow for. It is part of its state."""

    @abstractmethod
    def with_bias(self, snapshot: Snapshot, bias: Bias) -> State:
        """Its state with another bias."""

    @abstractmethod
    def stated_kw(self, setpoints: Mapping[str, Array]) -> Array | None:
        """The power that the site file states while it runs. None if no bias is to be learnt for that."""

    @abstractmethod
    def stated_flows(self, setpoints: Mapping[str, Array]) -> dict[str, Array]:
        """Likewise what it puts into each store in an hour; negative for what it takes."""


class HasRate(Switchable):
    """It has the setpoint and the signal `rate`, which an operator can hold and `ehms fit` can fit to."""

    rate: Range
    has_ramp = False
    """Whether `rates_in_reach` may be fewer than all its rates."""

    @abstractmethod
    def follows_rate(self, store: str) -> bool:
        """Whether its flow to or from a store is in proportion to its rate, rather than fixed while on."""

    def rates_in_reach(self, snapshot: Snapshot) -> tuple[float, float]:
        """The lowest and the highest rate that it may be told now."""
        return self.rate.low, self.rate.high


class Notice(BaseModel):
    """The body of a message for an asset, such as a new order."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


class TakesMessages(Asset):
    """It takes orders, announcements or calls, on topics of its own."""

    topics: Mapping[str, type[Notice]]

    @abstractmethod
    def notified(self, snapshot: Snapshot, notice: Any) -> State:
        """Its state after a message. Raises InputError to refuse the message."""
