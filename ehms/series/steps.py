"""The site's step boundaries, on which batches and orders start and hand over."""

import math
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.series.clock import Instant, floor_to
from ehms.series.grid import Array, TimeGrid

ROUNDING = 1e-3  # seconds; the tolerance in comparing times


@dataclass(frozen=True)
class Steps:
    seconds: float
    zone: tzinfo

    def count(self, seconds: float) -> int:
        """How many whole steps it takes to cover a duration."""
        return max(math.ceil((seconds - ROUNDING) / self.seconds), 0)

    def floor(self, moment: Instant) -> Instant:
        return floor_to(moment + ROUNDING, self.seconds, self.zone)

    def ceil(self, moment: Instant) -> Instant:
        return self.floor(moment + self.seconds - 2 * ROUNDING)

    def since_boundary(self, grid: TimeGrid) -> Array:
        """For each step of a grid, the seconds by which it begins after a boundary."""
        return np.maximum((grid.starts - self.floor(grid.start) + ROUNDING) % self.seconds - ROUNDING, 0)

    def whole(self, grid: TimeGrid) -> Array:
        """The steps in which something may start: not a first one that is cut short."""
        return self.since_boundary(grid) <= ROUNDING
