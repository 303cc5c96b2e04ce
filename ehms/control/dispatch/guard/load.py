"""What the site draws at present, from a meter that may be noisy, late, or a mean over the last minute."""

from bisect import bisect_right
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.dispatch.guard.counted import CountedLoad, Counters
from ehms.control.dispatch.guard.course import Course
from ehms.control.dispatch.guard.energy import EnergyRecord
from ehms.control.dispatch.guard.ramp_down import RampDown
from ehms.control.dispatch.guard.tracking import SetpointTracking
from ehms.control.inputs.estimator import Estimator
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Values
from ehms.plugin.capabilities import Curtailable, StoresPower
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid

# Seconds by which a sample of the meter may lag behind the plant.
LAG = 5.0
# Seconds. A sample is taken to be a mean over the time since the one before, but over no more than this.
_LONGEST_MEAN = 120.0
# Seconds. A meter whose samples are this far apart is slow.
_SLOW = 15.0
# Seconds. Machines are cut for the mean load over this long, so that a starting current sheds nothing.
_SMOOTHING = 10.0
# The meter's noise is judged from this many samples.
_NOISE_SAMPLES = 30
# Seconds for which the assets' power is kept, to compare it with the meter. A coarse counter needs long.
_COMPARED = 600.0


@dataclass(frozen=True)
class Load:
    """The kW at the meter, without the batteries.

    It is a range, since a sample may or may not show what has changed just before it.
    """

    low: float
    high: float
    unexplained: float
    """The part of `low` that no asset accounts for."""
    settled: float
    """What is left of `low` once starting currents have passed and the machines have ramped down."""
    assured: float
    """What a discharge may cover. It is `low` if the range stems from the meter and not from a change."""


class LoadMonitor:
    def __init__(
        self,
        estimator: Estimator,
        saved: Mapping[str, Any],
        meter: str = METER,
        behind: Collection[str] | None = None,
    ) -> None:
        """A sub-meter has only some assets `behind` it."""
        self.estimator, self.meter = estimator, meter
        self._behind = estimator.site.assets.keys() if behind is None else behind
        self.batteries = {
            name: asset
            for name, asset in estimator.site.having(StoresPower).items()
            if name in self._behind and asset.can_turn_down(estimator.site.assets)
        }
        self.generators = [
            name
            for name, asset in estimator.site.having(Curtailable).items()
            if name in self._behind and asset.setpoints
        ]
        self.tracking = SetpointTracking(estimator, self.batteries, self.generators)
        self.power: dict[str, float] = {}
        """Each asset's present kW, as the estimator has it."""
        self.tick = np.inf
        """The seconds between the last two ticks."""
        self._ride_through = estimator.site.spec.guard.ride_through
        self.energy = EnergyRecord(
            max([HOUR, *(charge.interval for charge in estimator.site.demand_charges)]),
            saved.get("drawn", ()),
        )
        self._explained: deque[tuple[Instant, Instant, float, float]] = deque()
        """The start and end of each recent slice of time, with the kW of all assets and of the batteries."""
        self._sample: tuple[Instant, float] | None = None
        self._gaps: deque[float] = deque(maxlen=2)
        self._period = 0.0
        self._explained_then = 0.0
        """The mean kW of all assets in the time that the last sample stands for."""
        self._unexplained = self._metered = (0.0, 0.0)
        """The range of the last sample less all assets, and less only the batteries."""
        self._lately_unexplained: deque[tuple[Instant, float, float]] = deque()
        """The time of each recent sample, with its range."""
        self._counted, self.is_counted = CountedLoad(), False
        self._counted_at = self._booked_until = -np.inf
        self._jumps: deque[float] = deque(maxlen=_NOISE_SAMPLES)
        self._recent: deque[tuple[Instant, float]] = deque()
        self._asked: Values = {}
        self._asked_kw: dict[str, float] = {}
        self._changed: dict[str, Instant] = {}
        self._ramp_down = RampDown()

    def measure(self, result: SimulationResult, sent: Values, counters: Counters | None) -> None:
        grid = result.grid
        self.tick = grid.end - grid.start
        if self._explained and abs(self._explained[-1][1] - grid.start) > LAG:  # the clock has jumped
            self.energy.clear()
            self._explained.clear()
            self._recent.clear()
        power = {name: kw + result.zeros() for name, kw in result.loads.power.items() if name in self._behind}
        for name, kw in self.tracking.observe(grid, sent).items():
            power[name] = kw + result.zeros()
        total = sum(power.values(), result.zeros())
        stored = sum((power[name] for name in self.batteries), result.zeros())
        self._explained.extend(zip(grid.starts, grid.ends, total, stored, strict=True))
        while self._explained[0][1] < grid.end - _COMPARED:
            self._explained.popleft()
        self.power = {name: float(kw[-1]) for name, kw in power.items()}
        self.is_counted = counters is not None and self._count(grid, total, counters)
        if self.is_counted:
            return
        # While the meter is slow or has stalled, the assets' reports tell more than its last sample.
        sample = self.estimator.latest((self.meter, "power"))
        read_kw = result.report.outputs[self.meter]["power"]
        has_stalled = sample is not None and sample == self._sample and grid.end - sample[0] >= _SLOW
        is_behind = has_stalled or self._period >= _SLOW
        self.energy.book(grid, read_kw + is_behind * (total - self._explained_then))
        if sample and sample != self._sample:
            self._take(sample)

    @property
    def noise_kw(self) -> float:
        """About the standard deviation of a sample. The median ignores real steps in the load."""
        return float(np.median(self._jumps)) if len(self._jumps) > _NOISE_SAMPLES / 3 else 0.0

    @property
    def awaited_kw(self) -> float:
        """By how much the meter is still expected to fall, because machines were turned down."""
        return self._ramp_down.awaited_kw

    @property
    def machines_kw(self) -> float:
        return sum(kw for name, kw in self.power.items() if name not in self.batteries)

    @property
    def knows_the_load(self) -> bool:
        return self._sample is not None and self.estimator.latest((self.meter, "power")) is not None

    def load(self, now: Instant) -> Load | None:
        """The last sample, moved by what the assets have reported since. None if the meter is stale."""
        if not self.knows_the_load:
            return None
        self._ramp_down.expire(now, self._period)
        low, high = (self.machines_kw + kw for kw in self._unexplained)
        if not self._recent or self._recent[-1][0] < now:
            self._recent.append((now, low))
        while self._recent[0][0] < now - _SMOOTHING:
            self._recent.popleft()
        settled = min(low, float(np.mean([kw for _, kw in self._recent])))
        if self.awaited_kw:
            settled = min(settled, self._metered[0] - self.awaited_kw)
        return Load(low, high, self._unexplained[0], settled, low if self.is_counted else high)

    def _take(self, sample: tuple[Instant, float]) -> None:
        time, kw = sample
        gap = time - self._sample[0] if self._sample else 0.0
        if gap > 0:
            # One long gap, as from a meter that reports only changes, does not make a meter slow.
            self._gaps.append(gap)
            self._period = min(*self._gaps, _LONGEST_MEAN)
        rows = np.array(self._explained)
        seen = rows[(rows[:, 1] > time - self._period - LAG) & (rows[:, 0] <= time)]
        total, stored = (seen if len(seen) else rows[:1])[:, 2:].T
        self._sample, self._explained_then = sample, float(total[-1])
        if self._period >= _SLOW and gap <= _LONGEST_MEAN:
            self._rebook(time, kw, rows)
        elif gap < _SLOW:
            self.energy.ramp_up(time - gap, kw)
        # An asset's report may come just after the sample that shows its change.
        later = rows[(rows[:, 0] > time) & (rows[:, 0] <= time + LAG), 2]
        total = np.append(total, later)
        total = np.append(total, total[-1] + self.tracking.under_way_kw((time - LAG, time), self.power))
        unexplained = kw - float(total.max()), kw - float(total.min())
        self._note(time, unexplained, (kw - float(stored.max()), kw - float(stored.min())))

    def _note(self, time: Instant, unexplained: tuple[float, float], metered: tuple[float, float]) -> None:
        lately = self._lately_unexplained
        if lately:
            self._jumps.append(abs(unexplained[0] - self._unexplained[0]))
        self._unexplained, self._metered = unexplained, metered
        lately.append((time, *unexplained))
        while len(lately) > 2 and not 0 <= time - lately[1][0] <= max(self._ride_through, 2 * LAG):
            lately.popleft()
        self._ramp_down.observe(self.estimator.time, metered[1])

    def _count(self, grid: TimeGrid, explained_kw: Array, counters: Counters) -> bool:
        """Go by the counters themselves. False while they have too few readings for that."""
        bought = counters[0]
        time = max(
            (float(readings.times[-1]) for readings in counters if readings and len(readings.times)),
            default=0.0,
        )
        if time != self._counted_at:
            fed_kw = -sum(min(kw, 0.0) for kw in self.power.values())
            if (unexplained := self._counted.range(counters, np.array(self._explained), fed_kw)) is None:
                return False
            machines = self.machines_kw
            self._counted_at, self._period = time, min(float(np.diff(bought.times)[-2:].min()), _LONGEST_MEAN)
            self._sample, self._explained_then = (
                self.estimator.latest((self.meter, "power")),
                float(explained_kw[-1]),
            )
            self._note(time, unexplained, (unexplained[0] + machines, unexplained[1] + machines))
        self.energy.book(grid, explained_kw + sum(self._unexplained) / 2)
        moves = np.flatnonzero(np.diff(bought.kwh))[-2:] + 1
        if len(moves) == 2 and self._booked_until != bought.times[moves[1]]:
            (start, end), kwh = bought.times[moves].tolist(), float(np.diff(bought.kwh[moves])[0])
            self._booked_until = end
            if end > start:
                self.energy.replace(start, end, kwh * HOUR / (end - start))
        return True

    def _lately(self, since: Instant) -> Array:
        """The least and the most unexplained load, from the sample that held at that time on."""
        samples = self._lately_unexplained
        first = max(bisect_right(samples, (since, np.inf)) - 1, 0)
        return np.array(list(samples)[first:] or [(since, 0.0, 0.0)])[:, 1:].T

    def between_samples(self, now: Instant) -> tuple[float, float]:
        """The seconds since a slow meter's last sample, and until it has given the next; 0 for a live one."""
        if self._period < _SLOW or not self._lately_unexplained:
            return 0.0, 0.0
        age = max(now - self._lately_unexplained[-1][0], 0.0)
        return age, max(self._period + LAG - age, 0.0)

    def spike_kw(self, now: Instant) -> float:
        """The unlisted load that is too new to stop a machine for. A slow meter must show it twice."""
        if not self._ride_through:
            return 0.0
        high = self._lately(now - max(self._ride_through, (self._period >= _SLOW) * (self._period + LAG)))[1]
        # The low end dips while machines switch, and it is no spike when that comes back.
        return max(self._unexplained[0] - float(high.min()), 0.0)

    def _rebook(self, time: Instant, kw: float, explained: Array) -> None:
        """Book a slow meter's sample to the time before it."""
        opens = time - self._period
        seconds = np.diff(np.clip(explained[:, :2], opens, time)).ravel()
        self._explained_then = float(np.average(explained[:, 2], weights=seconds + 1e-9))
        self.energy.replace(opens, time, kw)

    def expect(self, now: Instant, setpoints: Values, until: Instant) -> None:
        """Note the setpoints that the machines are sent, so as to wait for their effect."""
        changed = [
            name
            for name, values in setpoints.items()
            if name in self.power and name not in self.batteries and values != self._asked.get(name)
        ]
        if not changed:
            return
        course, fall = Course.of(self.estimator, setpoints, until), 0.0
        for name in changed:
            # A fall that takes time, as in a shut-down, is not waited for. The projection knows of it.
            power, drawn = course.power(name), self.power[name]
            kw = max(float(power[0]), course.mean(power, now, until))
            # The asset's previous setpoint has been counted already, whether or not its power has followed.
            low, high = sorted((self._asked_kw.get(name, drawn), drawn))
            fall += min(max(kw, low), high) - kw
            self._asked_kw[name], self._changed[name] = kw, now
        self._asked = setpoints
        self._ramp_down.expect(now, fall, self._metered[0])

    def falling_kw(self, now: Instant) -> float:
        """The load that may vanish at any moment, because its machines have just been turned down."""
        just_changed = (name for name, time in self._changed.items() if 0 <= now - time < LAG)
        falling = sum(max(self.power[name] - self._asked_kw[name], 0.0) for name in just_changed)
        # The meter may show a stop before the machine reports it, and that fall must not count twice.
        shown = float(self._lately(now - LAG)[0].max()) - self._unexplained[1]
        return max(falling - max(shown, 0.0), 0.0)
