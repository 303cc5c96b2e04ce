"""The unexplained load, as a range, from kWh counters and from what the assets drew meanwhile.

The batteries may have moved within the span of a counter's mean, and a coarse counter's span is long. So no
mean is used. Each level of a steady unexplained load is tried against the readings instead, back in time
until one contradicts it. The levels that reach back furthest are the range (set-membership estimation).
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ehms.control.inputs.counter import Readings
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

Counters = tuple[Readings, Readings | None]
"""Of what is bought, and of what is fed in."""

# The levels that are tried, as shares of the site's power. They lie closest around the last estimate.
_LEVELS = np.sinh(np.linspace(-7, 7, 71)) / np.sinh(7)
# Levels far apart fit too easily. So more are tried around the best, until they lie within this share.
_FINE, _REFINEMENTS = 0.001, 3
# A level is in the range if it reaches back this share as far as the best one.
_NEARLY_AS_FAR = 0.6
# A counter of imports alone may hide an export, once its standstill allows only this share of the power
# that was expected. At least the second share of what is fed in is then taken to be exported.
_OVERDUE = 0.5
_HIDDEN = 0.25
# Seconds by which the meter may lag behind what a battery reports, and behind what a machine does.
_BATTERY_LAG, _MACHINE_LAG = 5, 20


@dataclass(frozen=True, eq=False)
class _Bounds:
    """The least and the most kW that the assets drew, in each second."""

    edges: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, slices: Array, machine_lag: int) -> "_Bounds":
        edges = np.arange(slices[-1, 1], slices[0, 0] - 1e-6, -1.0)[::-1]
        total, stored = slices[np.searchsorted(slices[:, 0], edges[1:] - 0.5) - 1, 2:].T
        parts = ((total - stored, machine_lag + 1), (stored, _BATTERY_LAG + 1))
        least, most = (
            sum(extreme(kw, size, mode="nearest", origin=(size - 1) // 2) for kw, size in parts)
            for extreme in (minimum_filter1d, maximum_filter1d)
        )
        return cls(edges, np.asarray(least), np.asarray(most))

    def kwh(self, kw: Array, *moments: Array) -> list[Array]:
        """For each row of `kw`, the energy that a counter has added up by these moments."""
        so_far = np.pad(np.cumsum(np.maximum(kw, 0), axis=1), ((0, 0), (1, 0))) / HOUR
        places = [np.clip(times - self.edges[0], 0, len(self.edges) - 1 - 1e-9) for times in moments]
        return [
            so_far[:, at.astype(int)] * (1 - at % 1) + so_far[:, at.astype(int) + 1] * (at % 1)
            for at in places
        ]


class CountedLoad:
    def __init__(self) -> None:
        self._low = self._high = 0.0
        """The last range."""
        self._expected = 0.0
        """Its middle when the counter last moved, or the last guess."""

    def range(self, counters: Counters, slices: Array, fed_kw: float) -> tuple[float, float] | None:
        """None while the counter has too few readings.

        `slices` has rows of a start, an end, the kW of all assets and those of the batteries.
        """
        bought, sold = (readings and _since(readings, slices[0, 0]) for readings in counters)
        if bought is None or len(bought.times) < 2 or slices[-1, 1] - slices[0, 0] < 2:
            return None
        seen_until = max((r.times - r.ages).max(initial=-np.inf) for r in (bought, sold) if r)
        spans = np.maximum(np.diff(bought.times), 1)
        bounds = _Bounds.of(slices, max(_MACHINE_LAG, round(spans[-1])))
        counted_kw = (np.diff(bought.kwh) * HOUR / spans).max()
        offsets = _LEVELS * 2 * (np.abs(slices[:, 2:]).max(axis=0).sum() + counted_kw + abs(self._high) + 1)
        levels, centre = np.zeros(0), (self._low + self._high) / 2
        for _ in range(_REFINEMENTS):
            # Each row stands for all loads between two neighbouring levels.
            levels = np.union1d(levels, centre + offsets)
            least, most = bounds.least + levels[:-1, None], bounds.most + levels[1:, None]
            since = _contradicted(bought, bounds, least, most)
            if sold is not None and len(sold.times) > 1:
                since = np.maximum(since, _contradicted(sold, bounds, -most, -least))
            reach = seen_until - since
            fits = np.flatnonzero(reach >= min(_NEARLY_AS_FAR * reach.max(), reach.max()))
            best = np.flatnonzero(reach == reach.max())[-1]
            if levels[best + 1] - levels[best] < _FINE * offsets[-1]:
                break
            centre = levels[best : best + 2].mean()
        low, high = float(levels[fits[0]]), float(levels[fits[-1] + 1])
        if fits[0] == 0:  # the counter stands still, and so would it at any export
            low, explained_kw = min(self._low, high), float(slices[-1, 2])
            # A counter that is overdue shows that the load has fallen, but not how far.
            if explained_kw + high < _OVERDUE * (explained_kw + self._expected):
                low = high = self._expected = min(high - _HIDDEN * fed_kw, 0.0)
        elif bought.kwh[-1] > bought.kwh[-2]:
            self._expected = (low + high) / 2
        self._low, self._high = low, high
        return low, high


def _since(readings: Readings, start: Instant) -> Readings:
    kept = readings.times - readings.ages >= start
    return Readings(readings.times[kept], readings.kwh[kept], readings.ages[kept], readings.step)


def _contradicted(readings: Readings, bounds: _Bounds, least_kw: Array, most_kw: Array) -> Array:
    """For each row of powers, the time of the earliest reading from which on the counter agrees with it."""
    times, kwh, ages, step = readings
    most, most_before = (kwh - counted for counted in bounds.kwh(most_kw, times, times - ages))
    least, least_before = (counted - kwh for counted in bounds.kwh(least_kw, times, times - ages))
    # From an earlier reading to some later one, the counter rose by more than it could, or by less.
    fails = _later_maximum(most) - most_before > step + 1e-9
    fails |= _later_maximum(least_before) - least > step + 1e-9
    first = np.where(fails.any(axis=1), len(times) - fails[:, ::-1].argmax(axis=1), 0)
    return np.asarray(np.where(first, times[np.minimum(first, len(times) - 1)], bounds.edges[0]))


def _later_maximum(values: Array) -> Array:
    return np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
