"""The site's meter as it really reports: as a power or as kWh counters, and perhaps only once a minute.

A counter tells the mean of a span that is already over. Until then the estimator holds the latest power. Once
the mean is known, the span is booked again: in the quarter-hourly means, in the billed peak and in what is
learnt of the unexplained load. The known loads tell how the energy was spread within the span.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.assets.meter.physics import COUNTERS, FORECAST_ERROR, METER, UNEXPLAINED, Doubt
from ehms.control.inputs.counter import Counter, Readings, Sample, Span
from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.refresh import USUAL_PERIOD
from ehms.control.inputs.screening import Screen
from ehms.control.operator.alarms import Alarms
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import States
from ehms.plugin.messages import Key, Reading
from ehms.series.clock import DAY, Instant, floor_to
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array, TimeGrid

POWER = (METER, "power")
# The power at those times at which it was filled in, and not seen.
ESTIMATED = (METER, "estimated")
BOOKED = (POWER, ESTIMATED, (METER, UNEXPLAINED), (METER, FORECAST_ERROR))

# Seconds. A power that comes at periods between these is slow: machines switch between its samples.
_SLOW, _SLOWEST = 15.0, 330.0
# Seconds for which a span waits for the export counter.
_EXPORT_AWAITED = 90.0
# Seconds. A silent counter is waited for, until a power has been reported for this long without it.
_COUNTER_AWAITED = 1000.0
# Seconds in which a counter that is read once a minute gives two readings.
_STARTING = 130.0
# The held values of at most this many ticks are kept. A longer span is booked flat.
_MOST_TICKS = 2000
# A counter that has been silent for longer than this starts afresh.
_LONGEST_GAP = 35 * DAY
# Each sample of a slow power is evidence on whether it is a mean. Older evidence fades by this factor.
_MEMORY = 0.98


@dataclass(frozen=True, eq=False)
class _Held:
    """What the estimator had for each step of a span, before its mean was known. NaN where it had nothing."""

    grid: TimeGrid
    kw: Array
    explained_kw: Array
    forecast_error_kw: Array
    is_live: Array
    """1 where `kw` comes from a meter that reports its power often."""
    doubt: Doubt

    def mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.grid.hours))


class Metering:
    def __init__(self, estimator: Estimator, alarms: Alarms, now: Instant, saved: dict[str, Any]) -> None:
        self.estimator, self.site, self.alarms = estimator, estimator.site, alarms
        self.screen = screen = Screen(self.site, estimator.time, alarms, estimator.known())
        if not 0 <= now - saved.get("until", now) < _LONGEST_GAP:
            saved = {}
        self._lifetimes = {
            name: estimator.rules[METER, name].stale_after or 0 for name in ("power", *COUNTERS)
        }
        self._counters = {
            name: Counter(screen.rated_kw, screen.most_kw, self._lifetimes[name], saved.get(name, {}))
            for name in COUNTERS
        }
        self._import, self._export = self._counters.values()
        self._until: Instant = saved.get("until", estimator.time)
        """Everything before this is booked for good."""
        self._states: States = saved.get("states", {})
        """The states of the meter and of the demand charges at that time."""
        self._down = (estimator.time, now)
        self._ticks: deque[Array] = deque(maxlen=_MOST_TICKS)
        """For each tick since then, the starts and ends of its steps, and the rows of `_Held`."""
        if self._until < estimator.time:
            kw = estimator.known().get(POWER, np.nan)
            self._ticks.append(np.array([[self._until, estimator.time, kw, np.nan, np.nan, 0, 0, 0, 0]]).T)
        self._samples: deque[Sample] = deque(maxlen=_MOST_TICKS)
        self._reported: Instant = -math.inf
        """When the meter last reported a power of its own."""
        self._period = 60.0
        self._uncounted = 0.0
        """The seconds for which it has done so since the last reading of the counter."""
        self._derived = Sample(-math.inf, 0.0)
        self._has_news = False
        self._residuals: Array | None = None
        self._misfits = np.zeros(2)
        """How badly a slow power has fitted the known loads: as a momentary value, and as a mean."""

    def checkpoint(self) -> dict[str, Any]:
        counters = {name: counter.checkpoint() for name, counter in self._counters.items() if counter.latest}
        states = self._states if self._until < self.estimator.time else {}
        return {"until": self._until, "states": states, **counters}

    def shift(self, seconds: float) -> None:
        """The clock has jumped."""
        for counter in self._counters.values():
            counter.shift(seconds)
        for tick in self._ticks:
            tick[:2] += seconds
        self._until += seconds
        self._reported += seconds
        self._down = (self._down[0] + seconds, self._down[1] + seconds)
        self._derived = Sample(self._derived.time + seconds, self._derived.value)
        self._samples = deque((Sample(time + seconds, kw) for time, kw in self._samples), _MOST_TICKS)
        self._states = self.site.after_clock_jump(self._states, seconds)

    def take(self, now: Instant, reading: Reading) -> None:
        """Note a good sample of any signal."""
        name, time = reading.signal, min(reading.time, now)
        if reading.asset != METER:
            return
        if name in self._counters:
            counter = self._counters[name]
            if fault := counter.take(time, reading.value):
                self.alarms.note(now, f"counter:{METER}/{name}", f"{METER}/{name} {fault}")
            if counter.heard == time:
                self._has_news, self._uncounted = True, 0.0
        elif name == "power" and time > self._reported:
            self._period = time - self._reported if math.isfinite(self._reported) else self._period
            self._reported = time
            self._uncounted += min(self._period, _SLOWEST)
            self._samples.append(Sample(time, reading.value))

    def derived_power(self, now: Instant) -> list[Reading]:
        """A new sample of the power, if the counters have one and the meter reports none itself."""
        has_news, self._has_news = self._has_news, False
        for name, counter in self._counters.items():
            # The power cannot vouch for the counter from which it is derived.
            is_vouched_for = self.estimator.rules[METER, name].fresh_with not in (None, "/".join(POWER))
            if is_vouched_for and (alive := self.estimator.latest((METER, name))):
                counter.stands_still(alive[0])
        exported = (self._export.power(now) or 0.0) if self._is_alive("export_energy", now) else 0.0
        if exported:
            self._import.stands_still(self._export.heard)
        if self._reports_power(now) or self._import.latest is None:
            return []
        if not self._is_alive("energy", now) or (imported := self._import.power(now)) is None:
            if self._derived.time > self._reported:
                self.estimator.lose(POWER, now)
            return []
        kw, (then, before) = round(imported - exported, 3), self._derived
        if has_news:
            time = max(self._import.heard, self._export.heard, then)
            if kw == before and time - then < _SLOW:  # a coarse counter has only repeated itself
                return []
        elif math.isfinite(then) and (
            abs(kw - before) > 0.05 * abs(before) or now - then >= self._lifetimes["power"]
        ):
            time = now
        else:
            return []
        self._derived = Sample(time, kw)
        return [Reading(*POWER, kw, time)]

    def counted(self, now: Instant) -> tuple[Readings, Readings | None] | None:
        """The course of the import and the export counter, if the power comes from these alone."""
        if self._reports_power(now) or not self._is_alive("energy", now):
            return None
        # Both are registers of one meter. That of the import moves more often, and so tells more.
        periods = (counter.refresh_period for counter in (self._import, self._export))
        period = next((period for period in periods if period is not None), USUAL_PERIOD)
        sold = self._export.readings(now, period) if self._is_alive("export_energy", now) else None
        return self._import.readings(now, period), sold

    def is_starting(self, now: Instant) -> bool:
        """Whether a counter is known, and has not yet had the time since the start to tell a power."""
        is_early = 0 <= now - self._down[1] < _STARTING
        return (
            is_early and self._import.latest is not None and self._derived.time == self._reported == -math.inf
        )

    def _is_alive(self, counter: str, now: Instant) -> bool:
        return now - self._counters[counter].heard < self._lifetimes[counter]

    def _reports_power(self, now: Instant) -> bool:
        """A power that is overdue gives way to the counter, a little before it would go stale."""
        is_due = now - self._reported < min(max(2.5 * self._period, 60), 0.9 * self._lifetimes["power"])
        return is_due or (self._derived.time < self._reported and not self._is_alive("energy", now))

    def book(
        self, result: SimulationResult, values: Mapping[Key, Array]
    ) -> list[tuple[TimeGrid, dict[Key, Array]]]:
        """Take the tick just simulated. Returns the `BOOKED` values of each span that is now final."""
        grid, now, kw = result.grid, result.grid.end, result.meter.grid_kw
        is_up_to_date = self._until >= grid.start
        if is_up_to_date:
            self._until, self._states = grid.start, self._metered(result.snapshot.states)
        counts = self._import.latest is not None and self._uncounted < _COUNTER_AWAITED
        if is_up_to_date and not counts and not _SLOW <= self._period <= _SLOWEST:
            self._until = now
            self._samples.clear()
            booked = {key: values[key] for key in BOOKED if key in values}
            return [(grid, {**booked, ESTIMATED: np.where(self._was_down(grid), kw, np.nan)})]

        explained = sum(result.loads.power.values(), result.zeros())
        error = values.get((METER, FORECAST_ERROR), np.nan * kw)
        is_live = np.full(len(grid), self._period < _SLOW) & (grid.ends - self._reported < _SLOW)
        rows = (kw, explained, error, is_live & ~self._was_down(grid), *self.site.meter.doubt(result))
        self._ticks.append(np.array([grid.starts, grid.ends, *rows]))
        spans = list(self._by_counter(now) if counts else self._by_power(now))
        while self._ticks and self._ticks[0][1, -1] <= self._until:
            self._ticks.popleft()
        states = self._states
        if spans and self._until < now:
            rest = self._held(now)
            states = {**states, **self._charged(rest.grid, rest.kw)}
        # The meter's state learns only from what is final.
        learnt = {**states.get(METER, {}), "since": result.states[METER]["since"]}
        self.estimator.restate({**(states if spans else {}), METER: learnt})
        return spans

    def _by_counter(self, now: Instant) -> Iterator[tuple[TimeGrid, dict[Key, Array]]]:
        self._samples.clear()
        spans, exports = self._import.spans, self._export.spans
        while spans and spans[0].end <= now:
            is_exported = exports and exports[-1].end > spans[0].end - 1
            if self._export.latest and not is_exported and now - spans[0].end < _EXPORT_AWAITED:
                break
            span = spans.popleft()
            if span.start > self._until:
                yield self._as_held(self._held(span.start))
            if span.end > self._until:
                yield self._counted(self._held(span.end), span)
            while exports and exports[0].end < span.end - 1:
                exports.popleft()

    def _counted(self, held: _Held, span: Span) -> tuple[TimeGrid, dict[Key, Array]]:
        grid, unknown = held.grid, np.full(len(held.grid), np.nan)
        if math.isnan(span.kw):
            return self._final(held, unknown if span.is_gap else held.kw, unknown, is_estimate=True)
        if held.is_live.all() and not np.isnan(held.kw).any():
            return self._as_held(held)
        exported = sum(
            np.nan_to_num(part.kw) * max(min(part.end, grid.end) - max(part.start, grid.start), 0)
            for part in self._export.spans
        ) / (grid.end - grid.start)
        is_blind = span.is_gap or np.isnan(held.explained_kw).any() or self._was_down(grid).any()
        shape = np.zeros(len(grid)) if is_blind else held.explained_kw
        net = shape - held.mean(shape) + span.kw - exported
        bought = np.maximum(net, 0) if (net > 0).any() else np.ones(len(grid))
        bought *= span.kw / held.mean(bought)
        kw = net if exported else bought
        if span.is_gap:
            is_estimate = floor_to(grid.start, QUARTER, self.site.zone) + QUARTER < grid.end
            return self._final(held, kw, unknown, bought, is_gap=True, is_estimate=is_estimate)
        # Without an export counter, the meter says nothing of the time in which the site exports.
        hides_export = self._export.latest is None and (held.explained_kw < 0).any() and (net <= 0).any()
        return self._final(held, kw, unknown if is_blind or hides_export else kw, bought)

    def _by_power(self, now: Instant) -> Iterator[tuple[TimeGrid, dict[Key, Array]]]:
        while self._samples:
            time, kw = self._samples.popleft()
            if time > self._until:
                held = self._held(time)
                is_slow = _SLOW <= time - self._until <= _SLOWEST and not self._was_down(held.grid).any()
                is_known = not np.isnan(held.kw + held.explained_kw).any()
                yield self._sampled(held, kw) if is_slow and is_known else self._as_held(held)
        is_awaited = _SLOW <= self._period <= _SLOWEST and now - self._reported < 1.5 * self._period
        if self._until < now and not is_awaited:
            yield self._as_held(self._held(now))

    def _sampled(self, held: _Held, latest_kw: float) -> tuple[TimeGrid, dict[Key, Array]]:
        """A slow power may be a momentary value or a mean. The steadier unexplained load tells which."""
        explained = held.explained_kw
        residuals = latest_kw - np.array([explained[-1], held.mean(explained)])
        before = held.kw[0] - explained[0] if self._residuals is None else self._residuals
        self._misfits = _MEMORY * self._misfits + (residuals - before) ** 2
        self._residuals = residuals
        if self._misfits[1] + 1e-6 < self._misfits[0] / 2:
            kw = explained + residuals[1]
            kw = kw if kw.min() >= min(latest_kw, held.kw[0], 0) else np.full(len(kw), latest_kw)
            return self._final(held, kw, kw)
        # The known loads tell when the power changed, but only the meter tells how far.
        followed = held.kw + explained - explained[0]
        kw = np.clip(followed, np.minimum(held.kw, latest_kw), np.maximum(held.kw, latest_kw))
        agrees = np.abs(kw - followed) <= 0.25 * np.abs(explained - explained[0]) + 1e-9
        return self._final(held, kw, np.where(agrees, kw, np.nan))

    def _as_held(self, held: _Held) -> tuple[TimeGrid, dict[Key, Array]]:
        return self._final(held, held.kw, held.kw, is_estimate=self._was_down(held.grid))

    def _final(
        self,
        held: _Held,
        kw: Array,
        compared_kw: Array,
        bought_kw: Array | None = None,
        is_gap: bool = False,
        is_estimate: Array | bool = False,
    ) -> tuple[TimeGrid, dict[Key, Array]]:
        """Book a span for good. `compared_kw` is the power where it may be compared with the known loads."""
        grid, meter = held.grid, self.site.meter
        compared_kw = np.where(np.isnan(held.explained_kw), np.nan, compared_kw)
        result = self._result(grid, {METER: {"power": compared_kw}})
        explained_kw = held.explained_kw - held.doubt.missing_kw(compared_kw - held.explained_kw)
        result.loads.power[METER] = np.nan_to_num(explained_kw)
        meter.simulate(result)
        charged = self._charged(grid, kw if bought_kw is None else bought_kw, is_gap)
        self._until, self._states = grid.end, {METER: result.states[METER], **charged}
        return grid, {
            POWER: kw,
            ESTIMATED: np.where(is_estimate, kw, np.nan),
            (METER, UNEXPLAINED): compared_kw - explained_kw,
            (METER, FORECAST_ERROR): held.forecast_error_kw + compared_kw - held.kw,
        }

    def _charged(self, grid: TimeGrid, kw: Array, is_gap: bool = False) -> States:
        """The demand charges' states after a span. A gap across two intervals sets no peak."""
        result = self._result(grid, {})
        for charge in self.site.demand_charges:
            crosses = floor_to(grid.start, charge.interval, self.site.zone) + charge.interval < grid.end
            result.meter.grid_kw = np.nan * kw if is_gap and crosses else kw
            result.meter.bought_kw = np.maximum(result.meter.grid_kw, 0)
            charge.simulate(result)
        return {charge.name: result.states[charge.name] for charge in self.site.demand_charges}

    def _result(self, grid: TimeGrid, measured: dict[str, dict[str, Array]]) -> SimulationResult:
        snapshot = replace(self.estimator.snapshot_on(grid), states=self._states, open_ended=True)
        return SimulationResult(snapshot, measured)

    def _metered(self, states: States) -> States:
        names = (METER, *(charge.name for charge in self.site.demand_charges))
        return {name: states[name] for name in names if name in states}

    def _was_down(self, grid: TimeGrid) -> Array:
        middles = (grid.starts + grid.ends) / 2
        return np.asarray((self._down[0] < middles) & (middles < self._down[1]))

    def _held(self, end: Instant) -> _Held:
        """The span from the last that was booked up to `end`. No step of it crosses a quarter-hour."""
        table = np.concatenate(self._ticks, axis=1)
        quarters = np.arange(self._until // QUARTER * QUARTER, end, QUARTER)
        edges = np.concatenate([[self._until, end], quarters, table[0], table[1]])
        grid = TimeGrid(np.unique(np.clip(edges, self._until, end)))
        index = np.searchsorted(table[0], grid.starts, side="right") - 1
        kw, explained, error, is_live, *doubt = np.where(index >= 0, table[2:, index], np.nan)
        return _Held(grid, kw, explained, error, is_live == 1, Doubt(*doubt))
