from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import SoftConstraint
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import Electrical, LimitsGroup, Measured, Stateful
from ehms.plugin.state import State
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

METER = "grid"
# The meter's kWh counters: of what is bought, and of what is fed in.
COUNTERS = ("energy", "export_energy")
# The names of what the service learns of the meter, in a snapshot's series and in the history.
UNEXPLAINED, GAIN, FORECAST_ERROR = "unexplained", "gain", "surprise"
# The kW that a meter of the simulated plant sees beyond the site's assets. It travels beside the setpoints.
UNLISTED = "unlisted"

# The unexplained load has a recent and a lasting moving average, over these many hours.
_RECENT, _LASTING = 5 / 60, 24.0
# The time constant, in hours, with which a recent change is expected to fade.
_FADING = 2.0
# The gain is a ridge regression: it shrinks to 0 unless the load has varied by more than this share.
_LEAST_SPREAD = 0.03
_MOST_GAIN = 0.15


class MeterState(State):
    """How much more the meter reads than the site file explains."""

    recent_kw: float = 0.0
    lasting_kw: float = 0.0
    hours_seen: float = 0.0
    explained_kw: float = 0.0
    """This and the next three are moving averages of the explained load, from which `gain` is estimated."""
    recently_explained_kw: float = 0.0
    explained_squared: float = 0.0
    explained_by_unexplained: float = 0.0
    recently_foreseen_kw: float | None = None
    """The recent mean of the forecast of the unexplained load, if there was one."""
    since: Instant | None = None
    """The first moment at which the site was simulated."""

    @property
    def gain(self) -> float:
        """The slope of the unexplained load on the explained, as when power curves are a little off."""
        spread = self.explained_squared - self.explained_kw**2 + (_LEAST_SPREAD * self.explained_kw) ** 2
        together = self.explained_by_unexplained - self.explained_kw * self.lasting_kw
        return Meter.believed(together / spread) if spread > 1e-9 else 0.0


class Doubt(NamedTuple):
    """How much of the load behind a meter may be missing, as when a car is full or idle.

    If that were learnt as a negative unlisted load, it would make room under a limit that is not there.
    """

    least_kw: Array
    """What the sub-meters behind it show to be missing."""
    most_kw: Array
    floor_kw: Array
    """An unexplained load below this is put down to missing load, as far as that goes."""

    def missing_kw(self, unexplained: Array) -> Array:
        return np.asarray(np.fmin(np.fmax(self.floor_kw - unexplained, self.least_kw), self.most_kw))


class PowerMeter(Stateful[MeterState], Measured):
    """The site's meter or a sub-meter. It learns how much more it reads than the assets behind it explain."""

    stage = Stage.METER

    def initial_state(self) -> MeterState:
        return MeterState()

    @staticmethod
    def believed(gain: float) -> float:
        return min(max(gain, -_MOST_GAIN), _MOST_GAIN)

    def gain(self, snapshot: Snapshot) -> float:
        learnt = snapshot.series.get(self.name, {}).get(GAIN)
        return self.state(snapshot).gain if learnt is None else float(learnt[0])

    def unexplained_kw(self, snapshot: Snapshot) -> Array:
        state, grid = self.state(snapshot), snapshot.grid
        fade = np.exp(-(grid.starts - grid.start) / HOUR / _FADING)
        recent = state.recent_kw - self.gain(snapshot) * state.recently_explained_kw
        if (profile := snapshot.series.get(self.name, {}).get(UNEXPLAINED)) is None:
            lasting = state.lasting_kw - state.gain * state.explained_kw
            return lasting + (recent - lasting) * fade
        foreseen = state.recently_foreseen_kw
        corrected = profile + (0.0 if foreseen is None else recent - foreseen) * fade
        # A load that was foreseen and has not come must not turn into generation once its time is over.
        return np.asarray(np.maximum(corrected, min(recent, profile.min())))

    @abstractmethod
    def sub_meters(self) -> Collection["PowerMeter"]:
        """Those that are directly behind it."""

    @abstractmethod
    def covers(self) -> Collection[str]:
        """The assets whose power it reads."""

    def doubted(self, result: SimulationResult) -> Collection[str]:
        """The assets that may draw less than the estimator has it."""
        return result.loads.assumed.keys() & self.covers()

    def doubt(self, result: SimulationResult) -> Doubt:
        least = sum((meter._shown_missing_kw(result) for meter in self.sub_meters()), result.zeros())
        doubted, floor = self.doubted(result), self.state(result.snapshot).lasting_kw
        # What follows a setpoint is believed while that needs no new generation. What has none is a guess.
        if all(result.loads.assumed.get(name, True) for name in doubted):
            floor = min(floor, 0.0)
        return Doubt(least, _drawn(result, doubted), result.zeros() + floor)

    def _shown_missing_kw(self, result: SimulationResult) -> Array:
        if not (assumed := result.loads.assumed.keys() & self.covers()):
            return result.zeros()
        read = result.setpoints.get(self.name, {}).get("power", np.nan * result.zeros())
        explained = sum((result.loads.power.get(name, 0.0) for name in self.covers()), result.zeros())
        return np.asarray(
            np.minimum(self.doubt(result).missing_kw(read - explained), _drawn(result, assumed))
        )

    def borne_out(self, result: SimulationResult, explained: Array, read: Array) -> Array:
        """The explained load, less what was only assumed and is not in the reading."""
        if not self.doubted(result):
            return explained
        return np.asarray(explained - self.doubt(result).missing_kw(read - explained))

    def learned(self, result: SimulationResult, explained: Array, read: Array) -> MeterState:
        explained = self.borne_out(result, explained, read)
        profile = result.snapshot.series.get(self.name, {}).get(UNEXPLAINED)
        return _learned(self.state(result.snapshot), explained, read - explained, profile, result.grid.hours)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {"power": measured["power"]}


class Meter(PowerMeter):
    kind = "meter"

    def __init__(self) -> None:
        super().__init__(METER)
        self.signals["power"] = Signal(
            "the power drawn at the utility's meter; grid/energy may stand in for it", "kW", required=True
        )
        self.signals["energy"] = Signal("the meter's counter of the energy bought", "kWh")
        self.signals["export_energy"] = Signal("the meter's counter of the energy fed in", "kWh")

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.assets = [asset for asset in assets.values() if isinstance(asset, Electrical)]
        self._groups = [asset for asset in assets.values() if isinstance(asset, LimitsGroup)]

    def sub_meters(self) -> Collection[PowerMeter]:
        nested = {name for group in self._groups for name in group.nested}
        return [group for group in self._groups if isinstance(group, PowerMeter) and group.name not in nested]

    def covers(self) -> Collection[str]:
        return [asset.name for asset in self.assets]

    def whole_range(self, snapshot: Snapshot) -> tuple[Array, Array]:
        """The least and the most kW at the meter, widened by a fifth for losses and the learnt gain."""
        ranges = [asset.power_range(snapshot) for asset in self.assets]
        unexplained = self.unexplained_kw(snapshot)
        least, most = (sum((ends[side] for ends in ranges), 0 * unexplained) for side in (0, 1))
        return least - 0.2 * np.abs(least) + unexplained, most + 0.2 * np.abs(most) + unexplained

    def simulate(self, result: SimulationResult) -> None:
        explained = sum(result.loads.power.values(), result.zeros())
        state = self.state(result.snapshot)
        given = result.setpoints.get(self.name, {})
        if "power" in given:
            result.meter.grid_kw = given["power"]
            state = self.learned(result, explained, result.meter.grid_kw)
        else:
            forecast = explained * (1 + self.gain(result.snapshot)) + self.unexplained_kw(result.snapshot)
            result.meter.grid_kw = forecast * (1 + given.get("error", 0))  # a simulated meter's noise
        result.report.outputs[self.name]["power"] = result.meter.grid_kw
        result.leave(self.name, state.model_copy(update={"since": state.since or result.grid.start}))


def _drawn(result: SimulationResult, assets: Collection[str]) -> Array:
    return sum((np.maximum(result.loads.power.get(name, 0.0), 0) for name in sorted(assets)), result.zeros())


def _learned(
    state: MeterState, explained: Array, unexplained: Array, profile: Array | None, hours: Array
) -> MeterState:
    known = ~np.isnan(unexplained)
    seen = float(hours[known].sum())
    if not seen:
        return state
    hours_seen = min(state.hours_seen + seen, _LASTING)

    def mean(old: float, values: Array, memory: float = _LASTING) -> float:
        new = float(values[known] @ hours[known]) / seen
        return old + (new - old) * min(seen / min(memory, hours_seen), 1)

    foreseen = state.recently_foreseen_kw
    if profile is not None:
        foreseen = mean(profile[0] if foreseen is None else foreseen, profile, _RECENT)
    return MeterState(
        recently_foreseen_kw=None if profile is None else foreseen,
        recent_kw=mean(state.recent_kw, unexplained, _RECENT),
        lasting_kw=mean(state.lasting_kw, unexplained),
        hours_seen=hours_seen,
        since=state.since,
        explained_kw=mean(state.explained_kw, explained),
        recently_explained_kw=mean(state.recently_explained_kw, explained, _RECENT),
        explained_squared=mean(state.explained_squared, explained**2),
        explained_by_unexplained=mean(state.explained_by_unexplained, explained * unexplained),
    )


def peak_margin(snapshot: Snapshot, kw: Array | float) -> Array:
    """How far to stay below a power in each step: the site's margin, or the measured error if more."""
    measured = snapshot.series.get(METER, {}).get(FORECAST_ERROR, np.zeros(len(snapshot.grid)))
    return np.asarray(np.maximum(snapshot.margin * kw, measured * bool(snapshot.margin)))


def worst(cap: SoftConstraint) -> SoftConstraint:
    """The worst step under a cap counts as well, so that an excess that cannot be avoided is spread thin."""
    return replace(cap, rule=f"worst {cap.rule}")
