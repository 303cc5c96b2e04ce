"""How often a load may be used, and must be."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.domain.checks import TIME_TOLERANCE
from ehms.series.calendar import Period, period_days, wall_clock
from ehms.series.clock import DAY, Instant
from ehms.series.grid import Array, TimeGrid


@dataclass(frozen=True, eq=False)
class Tallies:
    """Runs of steps whose starts are counted together, each with the count from before the grid."""

    first: Array
    after: Array
    before: Array
    closes: Array


@dataclass(frozen=True)
class Uses:
    least: int
    most: int | None
    per: Period | float | None
    """A period of the calendar, the seconds of a moving window, or None for in all."""
    zone: tzinfo

    @property
    def memory(self) -> float:
        """For how long a start counts."""
        return self.per if isinstance(self.per, float) else 32 * DAY * (self.per is not None)

    def tallies(self, grid: TimeGrid, recent: tuple[Instant, ...], total: int) -> Tallies:
        if self.per is None:
            return Tallies(np.array([0]), np.array([len(grid)]), np.array([total]), np.array([grid.end]))
        if isinstance(self.per, float):
            opens, closes = grid.starts - self.per + 2 * TIME_TOLERANCE, grid.ends
        else:
            days = period_days(self.per, grid.start, float(grid.starts[-1]), self.zone)
            opens, closes = np.array([[wall_clock(day, 0, self.zone) for day in pair] for pair in days]).T
        first, after = (np.searchsorted(grid.starts, edge - TIME_TOLERANCE) for edge in (opens, closes))
        return Tallies(first, after, len(recent) - np.searchsorted(recent, opens - TIME_TOLERANCE), closes)
