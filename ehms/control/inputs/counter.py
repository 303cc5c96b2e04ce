"""Turns the readings of a kWh counter into mean powers, across rollovers, resets and glitches."""

import math
from collections import deque
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from ehms.control.inputs.refresh import Refresh
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

# Seconds. No mean is taken over less, since the times of arrival are not exact.
_SHORTEST = 10.0
# Seconds. A silence is a gap if it is longer than this, and than this many of the usual periods.
_GAP, _GAP_PERIODS = 150.0, 2.5
# Seconds for which the next step of a coarse counter is awaited, before it is taken to have stood still.
_STEP_AWAITED = 300.0
# Seconds. A counter that has not moved for this long since its first reading shows a power of 0.
_IDLE = 55.0
# A period that is within this share of the usual one differs only by jitter.
_JITTER = 0.1
# Seconds by which the time of arrival of a reading may vary.
_ARRIVAL = 1.5
# kWh. No counter is taken to have coarser steps.
_COARSEST = 10.0
# A rise above this many times the site's rating counts only if the next reading bears it out.
_DOUBTED = 2.0
# kWh. Where a register may wrap: at a power of ten, or at a power of two of its smallest unit.
_TENS = [10.0**digits for digits in range(2, 13)]
_WRAPS = _TENS + [2.0**bits * 10.0**unit for bits in range(8, 49) for unit in range(-3, 2)]
_USUAL_WRAPS = (*_TENS, 2.0**16, 2.0**32 / 1000)


class Span(NamedTuple):
    start: Instant
    end: Instant
    kw: float
    """The mean power. It is NaN across a reset."""
    is_gap: bool = False
    """Whether readings are missing, so that nothing tells when the energy flowed."""

    @property
    def seconds(self) -> float:
        return self.end - self.start


class Sample(NamedTuple):
    time: Instant
    value: float


class Readings(NamedTuple):
    """A counter's recent course, without its rollovers. A reading is low by less than `step` kWh."""

    times: Array
    kwh: Array
    ages: Array
    """The most seconds by which each value may be older than its time."""
    step: float


class Counter:
    def __init__(self, rated_kw: float, most_kw: float, stale_after: float, saved: dict[str, Any]) -> None:
        self.rated_kw, self.most_kw, self.stale_after = rated_kw, most_kw, stale_after
        self.spans: deque[Span] = deque(maxlen=1000)
        """The spans that have ended, until the caller removes them."""
        self.latest = Sample(*saved["latest"]) if saved else None
        self.heard: Instant = saved.get("heard", -math.inf)
        """When the counter was last known to be alive."""
        self._mark = Sample(*saved.get("mark", (0.0, 0.0)))
        """The reading from which the next mean is taken."""
        self._covered: Instant = saved.get("covered", 0.0)
        self._kw: float | None = saved.get("kw")
        self._step_wh: int = saved.get("step_wh", 0)
        self._periods: deque[float] = deque(saved.get("periods", ()), 15)
        self._refresh = Refresh(saved.get("refresh", {}))
        self._doubted: list[Sample] = []
        self._before: Span | None = None
        self._single_steps = 0
        """How many readings in a row rose by just one step, as those do that are sent on change."""
        self._began_mid_step = False
        self._course: deque[tuple[Instant, float, float]] = deque(maxlen=1000)
        """Per reading: its time, the kWh so far, and if it has moved, the seconds since the last poll."""
        self._polled: Instant = self.heard

    def checkpoint(self) -> dict[str, Any]:
        if self.latest is None:
            return {}
        return {
            "latest": list(self.latest),
            "heard": self.heard,
            "mark": list(self._mark),
            "covered": self._covered,
            "kw": self._kw,
            "step_wh": self._step_wh,
            "periods": [round(period, 1) for period in self._periods],
            "refresh": self._refresh.checkpoint(),
        }

    def shift(self, seconds: float) -> None:
        """The clock has jumped."""
        self.latest = self.latest and Sample(self.latest.time + seconds, self.latest.value)
        self._mark = Sample(self._mark.time + seconds, self._mark.value)
        self._doubted = [Sample(time + seconds, value) for time, value in self._doubted]
        self._refresh.shift(seconds)
        self._course.clear()
        self._polled += seconds
        self.heard += seconds
        self._covered += seconds
        moved = [span._replace(start=span.start + seconds, end=span.end + seconds) for span in self.spans]
        self.spans = deque(moved, self.spans.maxlen)

    @property
    def _step(self) -> float:
        """The resolution in kWh, which is the greatest common divisor of all readings."""
        return min(self._step_wh / 1000, _COARSEST)

    def power(self, now: Instant) -> float | None:
        """The latest mean, or less if the counter would have taken its next step by now."""
        if self.latest is None:
            return None
        still = self.latest.time - self._refresh.moved
        if self._single_steps >= 3 and not self._doubted:
            still = max(still, (now - self._refresh.moved) / (1 + _JITTER))
        if self._kw is None:
            return 0.0 if still >= _IDLE else None
        return min(self._kw, self._step * HOUR / still) if still >= _SHORTEST else self._kw

    @property
    def refresh_period(self) -> float | None:
        """The seconds between its register's refreshes; 0 if that is live, and None until it has moved."""
        return self._refresh.period if self._refresh.is_known else None

    def readings(self, now: Instant, refresh_period: float) -> Readings:
        """A value dates from the last refresh. If it has moved, that was since the poll before."""
        rows = [(time, kwh, min(since_poll, refresh_period)) for time, kwh, since_poll in self._course]
        if rows and self._single_steps >= 3 and not self._doubted:  # its silence says that it has not moved
            rows.append((now, rows[-1][1], refresh_period + _JITTER * (now - rows[-1][0])))
        times, kwh, ages = np.array(rows).reshape(-1, 3).T
        return Readings(times, kwh, ages + _ARRIVAL, self._step)

    def stands_still(self, time: Instant) -> None:
        """Another signal shows that the counter is alive, although it has sent nothing."""
        if self.latest and not self._doubted and time >= self.heard + _STEP_AWAITED / 5:
            self.heard = time
            self._cover_idle(time)

    def take(self, time: Instant, value: float) -> str | None:
        """Note a reading. Returns what was wrong with the counter, once that is clear."""
        sample = Sample(time, value)
        if self.latest is None:
            self._covered = time
            self._begin(sample)
            return None
        if time < self.latest.time:
            return None
        self._refresh.note_reading(time)
        if self._is_copy(sample):
            return None
        doubted = self._doubted
        if self._follows(self.latest, sample, max(_DOUBTED * self.rated_kw, _DOUBTED * (self._kw or 0))):
            fault = doubted and f"read {doubted[0].value:.10g} after {self.latest.value:.10g}"
            self._doubted = []
            self._count(sample if value == self.latest.value else Sample(self._refresh.dated(time), value))
            self.heard = time
            return f"{fault}, which was set aside" if fault else None
        if not doubted:
            self._doubted, self.heard = [sample], time
            return None
        if not self._follows(doubted[-1], sample, self.most_kw):
            self._doubted = [sample]
            return (
                f"read {doubted[0].value:.10g} and {value:.10g} after {self.latest.value:.10g}; is it in kWh?"
            )
        # A gateway that has lost its meter may repeat a zero, so a new count is believed once it moves.
        if value == doubted[0].value and time - doubted[0].time < _STEP_AWAITED:
            self._doubted = [doubted[0], sample]
            return None
        return self._go_on_from(self.latest, doubted[0], sample)

    def _is_copy(self, sample: Sample) -> bool:
        """Whether it only repeats a register that is yet to be refreshed. It is then noted as a poll."""
        assert self.latest
        is_repeat = sample.value == self.latest.value and sample.time > self.latest.time
        if is_copy := is_repeat and self._refresh.is_copy(sample.time):
            self._polled = sample.time
        return is_copy

    def _follows(self, earlier: Sample, later: Sample, kw: float) -> bool:
        seconds = (
            max(later.time - earlier.time, median(self._periods or [0]), self._refresh.longest_period) + 2
        )
        return 0 <= later.value - earlier.value <= min(kw, self.most_kw) * seconds / HOUR + self._step

    def _go_on_from(self, old: Sample, first: Sample, second: Sample) -> str | None:
        """Two readings agree, but not with the old one. What lies between is counted if it fits."""
        last_doubted, self._doubted = self._doubted[-1], []
        hours = (first.time - old.time) / HOUR
        after_kw = (second.value - first.value) * HOUR / max(second.time - first.time, 1)
        rates = (after_kw if self._kw is None else self._kw, after_kw)
        rise = first.value - old.value
        wraps = [0.0] if rise > 0 else [wrap for wrap in _WRAPS if wrap > old.value]
        fitting = [wrap for wrap in wraps if 0 <= rise + wrap <= 1.5 * max(rates) * hours + self._step]
        if fitting and rise < 0 and self._is_gap(first.time - old.time):
            # Over hours, some wrap would fit any reset. Only the usual registers are believed then.
            fitting = [wrap for wrap in fitting if wrap in _USUAL_WRAPS]
        fault = None
        if fitting:
            wrap = min(fitting, key=lambda wrap: abs(rise + wrap - fmean(rates) * hours))
            self.latest = Sample(old.time, old.value - wrap)
            self._mark = Sample(self._mark.time, self._mark.value - wrap)
            self._count(first)
        else:
            self._cover(first.time, math.nan, self._is_gap(first.time - old.time))
            self._begin(first)
            fault = (
                f"went from {old.value:.10g} to {first.value:.10g}, as after a reset or a change of meter; "
                "it is counted on from there"
            )
        self._is_copy(last_doubted)  # or the second would seem to come from a live register
        self._count(second)
        return fault

    def _begin(self, sample: Sample) -> None:
        self.latest = self._mark = sample
        self.heard, self._before, self._began_mid_step = sample.time, None, True
        self._step_wh = math.gcd(self._step_wh, round(sample.value * 1000))
        self._refresh.begin(sample.time)
        self._course.clear()

    def _is_gap(self, seconds: float) -> bool:
        usual = _GAP_PERIODS * median(self._periods) if self._periods else self.stale_after
        return seconds > max(_GAP, usual)

    def _count(self, sample: Sample) -> None:
        assert self.latest
        previous, self.latest, self.heard = self.latest, sample, sample.time
        self._step_wh = math.gcd(self._step_wh, round(sample.value * 1000))
        seconds, steps = sample.time - previous.time, (sample.value - previous.value) / (self._step or 1)
        is_gap = steps > 1.5 and self._is_gap(seconds)
        has_repeated = self._refresh.has_repeated
        if steps:
            self._refresh.note_move(sample.time, steps)
        self._note(previous, sample)
        if seconds:
            self._periods.append(seconds)
            self._single_steps = self._single_steps + 1 if round(steps) == 1 else 0
        waited = previous.time > self._mark.time and previous.value == self._mark.value
        stood_still = waited and previous.time - self._mark.time >= self._refresh.period
        if is_gap or (stood_still and steps > 1.5):  # the rise took place after the previous reading
            self._close(previous)
        is_step = round(steps) == 1
        # The first step, or the first refresh, holds energy from before the first reading, so tells no power.
        is_first_step = is_step and previous.value == self._mark.value
        was_watched = has_repeated or waited or seconds < _SHORTEST
        if self._began_mid_step and steps and (self._refresh.period > 0 or (is_first_step and was_watched)):
            kw = self.power(sample.time) if self._kw is None and is_step else self._kw
            self._close(sample, is_gap=True)
            self._kw, self._began_mid_step = kw, is_gap
        elif sample.time - self._mark.time < _SHORTEST:
            return
        elif steps or self._step * HOUR <= sample.time - self._mark.time:
            self._close(sample, is_gap)
        elif sample.value == self._mark.value:  # of a coarse counter, only the steps' times tell the power
            self._cover_idle(sample.time)

    def _note(self, previous: Sample, sample: Sample) -> None:
        if not self._course:
            self._course.append((previous.time, 0.0, math.inf))
        rise = sample.value - previous.value
        unmoved = max(self._polled, previous.time) if rise else -math.inf
        self._course.append((sample.time, self._course[-1][1] + rise, sample.time - unmoved))

    def _close(self, sample: Sample, is_gap: bool = False) -> None:
        """End a span at this reading, and take the power from it."""
        if not (seconds := sample.time - self._mark.time):
            return
        kwh = sample.value - self._mark.value
        self._cover(sample.time, kwh, is_gap)
        span = Span(self._mark.time, sample.time, kwh * HOUR / seconds)
        usual = [period for period in self._periods if abs(period - seconds) < 2 * _JITTER * seconds]
        if is_gap:
            self._kw = None
        elif len(usual) > len(self._periods) / 2 and kwh > 1.5 * self._step:
            self._kw = kwh * HOUR / fmean(usual)
        elif self._before and max(seconds, self._before.seconds) < 2 * _SHORTEST:
            self._kw = fmean((span.kw, self._before.kw), (seconds, self._before.seconds))
        else:
            self._kw = span.kw
        self._mark, self._before, self._began_mid_step = sample, None if is_gap else span, is_gap

    def _cover_idle(self, time: Instant) -> None:
        if time - _STEP_AWAITED >= self._covered + _SHORTEST:
            self._cover(time - _STEP_AWAITED, 0.0, False)

    def _cover(self, end: Instant, kwh: float, is_gap: bool) -> None:
        if end > self._covered:
            self.spans.append(Span(self._covered, end, kwh * HOUR / (end - self._covered), is_gap))
            self._covered = end
