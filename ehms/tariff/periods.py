"""The meter's intervals and the billing periods, as they lie over a grid."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.series.calendar import Period, period_days, wall_clock
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.grid import Array, TimeGrid

_NOMINAL_DAYS = {"day": 1, "week": 7, "month": 30}


@dataclass(frozen=True)
class Billing:
    per: Period
    first_day: int
    zone: tzinfo

    @property
    def nominal_seconds(self) -> float:
        return _NOMINAL_DAYS[self.per] * DAY

    def periods(self, start: Instant, end: Instant) -> TimeGrid:
        """From the period that holds `start` to the one that holds `end`."""
        days = list(period_days(self.per, start, end, self.zone, self.first_day))
        return TimeGrid(
            np.array([wall_clock(day, 0, self.zone) for day in (days[0][0], *(d for _, d in days))])
        )


def meter_intervals(grid: TimeGrid, seconds: float, zone: tzinfo) -> TimeGrid:
    first = floor_to(grid.start, seconds, zone)
    return TimeGrid(first + seconds * np.arange(np.ceil((grid.end - first) / seconds) + 1))


def overlaps(outer: TimeGrid, grid: TimeGrid) -> Any:
    """The sparse matrix of the hours that each step of `grid` spends in each of `outer`, which covers it."""
    cuts = np.unique(np.clip(np.concatenate([grid.edges, outer.edges]), grid.start, grid.end))
    rows, steps = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (outer.edges, grid.edges))
    return sp.csr_array((np.diff(cuts) / HOUR, (rows, steps)), shape=(len(outer), len(grid)))


def totals(outer: TimeGrid, grid: TimeGrid, rate: Array) -> Array:
    """What a rate per hour on `grid` adds up to in each step of `outer`."""
    running_total = np.concatenate([[0], np.cumsum(rate * grid.hours)])
    return np.diff(np.asarray(np.interp(outer.edges, grid.edges, running_total)))
