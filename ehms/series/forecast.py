"""A similar-day forecast: a series' values on similar past days, corrected by the latest forecast errors."""

from datetime import tzinfo

import numpy as np

from ehms.series.clock import DAY, HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series

QUARTER = 900.0
REMEMBERED = 42 * DAY

_SLOTS = round(DAY / QUARTER)
# Days after which a day counts half as much.
_HALF_LIFE = 10.0
# The time constant with which the correction for the latest forecast error decays.
_FADING = 2 * HOUR
# This share of the last day's median error is taken for a shift in level, which decays more slowly.
_SLOW_SHARE = 0.3
_SLOW_FADING = 2 * DAY
# A past day's prior weight: on the same weekday; if both are workdays or both weekend days; otherwise.
_LIKENESS = (1.0, 0.5, 0.02)


def wall_seconds(moments: Array, zone: tzinfo) -> Array:
    """Seconds since 1970 on the local clock, which is the one that people and plants follow."""
    hours, which = np.unique(moments // HOUR, return_inverse=True)
    offsets = np.array([(local(hour * HOUR, zone).utcoffset() or 0) for hour in hours.tolist()], "m8[s]")
    return np.asarray(moments + offsets.astype(float)[which])


def forecast(past: Series, start: Instant, end: Instant, zone: tzinfo, by_latest: bool = True) -> Series:
    """The forecast in quarter-hours. A time of day for which `past` has no value is left out.

    Without `by_latest`, only the last day's median error corrects it, and not the latest error.
    """
    if not len(past):
        return past
    first, after = start // QUARTER * QUARTER, np.ceil(end / QUARTER) * QUARTER
    starts, latest = np.arange(first, after, QUARTER), float(past.ends[-1]) // QUARTER * QUARTER
    seen = TimeGrid(
        np.arange(max(latest - REMEMBERED, past.starts[0] // QUARTER * QUARTER), latest + 1, QUARTER)
    )
    if not len(seen) or not len(starts):
        return Series.of([])
    values = past.means(seen)
    days = _Days(wall_seconds(seen.starts, zone), values)
    expected = days.usual(wall_seconds(starts, zone))
    departures = values[-_SLOTS:] - days.usual(wall_seconds(seen.starts[-_SLOTS:], zone), hindsight=False)
    if not np.isnan(departures[-1]):
        slow, lead = _SLOW_SHARE * float(np.nanmedian(departures)), np.maximum(starts - latest, 0) + QUARTER
        quick = (departures[-1] - slow) * by_latest
        change = slow * np.exp(-lead / _SLOW_FADING) + quick * np.exp(-lead / _FADING)
        expected = np.clip(expected + change * days.variability(wall_seconds(starts, zone)), *days.range)
    known = ~np.isnan(expected)
    return Series(starts[known], starts[known] + QUARTER, expected[known])


def extended(past: Series, start: Instant, end: Instant, zone: tzinfo) -> Series:
    """`past`, and its forecast for the part of a span that lies beyond it."""
    if not len(past) or end <= past.ends[-1]:
        return past
    return forecast(past, max(start, past.ends[-1]), end, zone).overlaid(past)


class _Days:
    """The past as a table of days by quarter-hours."""

    def __init__(self, wall: Array, values: Array) -> None:
        days, slots = np.divmod((wall // QUARTER).astype(int), _SLOTS)
        self.numbers = np.arange(days.min(), days.max() + 1)
        self.table = np.full((len(self.numbers), _SLOTS), np.nan)
        self.table[days - days.min(), slots] = values
        self.range = (np.fmin.reduce(values), np.fmax.reduce(values))
        self.likeness = self._likeness()

    def _likeness(self) -> Array:
        """The 7 x 7 similarity of weekdays. Data soon outweigh the prior, as when Saturdays are worked."""
        weekday = np.arange(7)
        rests = (weekday + 3) % 7 >= 5  # day 0 was a Thursday
        guess = np.where(rests[:, None] == rests, _LIKENESS[1], _LIKENESS[2])
        np.fill_diagonal(guess, _LIKENESS[0])
        whole = np.flatnonzero(np.isnan(self.table).mean(axis=1) < 0.1)
        hourly = np.nan_to_num(self.table[whole]).reshape(len(whole), 24, 4).mean(axis=2)
        apart, is_weekday = np.abs(hourly[:, None] - hourly).mean(axis=2), np.eye(7)[self.numbers[whole] % 7]
        pairs = is_weekday.T @ (1 - np.eye(len(whole))) @ is_weekday
        if not pairs.trace():
            return guess
        distance = is_weekday.T @ apart @ is_weekday / np.maximum(pairs, 1) + 1e-12
        learnt = np.minimum(distance.diagonal() @ pairs.diagonal() / pairs.trace() / distance, 1) ** 4
        np.fill_diagonal(learnt, 1.0)
        trust, usual = pairs / (pairs + 2), np.where(np.eye(7), *_LIKENESS[:2])
        return np.asarray(guess ** (1 - trust) * (usual * learnt) ** trust)

    def usual(self, wall: Array, hindsight: bool = True) -> Array:
        """The weighted mean of the middle 40 % of similar days, so that a holiday or spike counts little.

        Without `hindsight`, each moment is estimated from earlier days only.
        """
        days, slots = np.divmod((wall // QUARTER).astype(int), _SLOTS)
        values = self.table[:, slots]
        recency = 0.5 ** ((self.numbers[-1] - self.numbers) / _HALF_LIFE)
        weights = self.likeness[self.numbers[:, None] % 7, days % 7] * recency[:, None] * ~np.isnan(values)
        if not hindsight:
            weights *= self.numbers[:, None] < days
        order = np.argsort(values, axis=0)
        values, weights = (
            np.take_along_axis(table, order, axis=0) for table in (np.nan_to_num(values), weights)
        )
        total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        middle = np.diff(np.clip(np.cumsum(weights, axis=0) / total, 0.3, 0.7), axis=0, prepend=0.3)
        return np.asarray((middle * values).sum(axis=0) / 0.4)

    def variability(self, wall: Array) -> Array:
        """Scales the correction, from 0 to 1. It is 0 at times when all days agree, as for PV at night."""
        spread = np.nan_to_num(np.fmax.reduce(self.table) - np.fmin.reduce(self.table))
        if not spread.any():
            return np.ones(len(wall))
        return np.asarray(np.minimum(2 * spread / spread.mean(), 1)[(wall // QUARTER).astype(int) % _SLOTS])
