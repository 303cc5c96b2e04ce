"""Values over explicit intervals of time. A gap is a gap, never a zero."""

from dataclasses import dataclass

import numpy as np

from ehms.series.clock import DAY, Instant
from ehms.series.grid import Array, TimeGrid


@dataclass(frozen=True, eq=False)
class Series:
    """Intervals in time order that do not overlap."""

    starts: Array
    ends: Array
    values: Array

    @classmethod
    def of(cls, intervals: list[tuple[Instant, Instant, float]]) -> "Series":
        starts, ends, values = np.array(sorted(intervals), dtype=float).reshape(-1, 3).T
        return cls(starts, ends, values)

    def __len__(self) -> int:
        return len(self.values)

    def intervals(self) -> list[tuple[Instant, Instant, float]]:
        return list(zip(self.starts.tolist(), self.ends.tolist(), self.values.tolist(), strict=True))

    def scaled(self, factor: float, offset: float = 0.0) -> "Series":
        return Series(self.starts, self.ends, self.values * factor + offset)

    def during(self, start: Instant, end: Instant) -> "Series":
        """The intervals that reach into a span, whole."""
        keep = slice(np.searchsorted(self.ends, start, side="right"), np.searchsorted(self.starts, end))
        return Series(self.starts[keep], self.ends[keep], self.values[keep])

    def until(self, moment: Instant) -> "Series":
        """The intervals that have ended by then."""
        count = np.searchsorted(self.ends, moment, side="right")
        return Series(self.starts[:count], self.ends[:count], self.values[:count])

    def means(self, grid: TimeGrid) -> Array:
        """The time-weighted mean of what is known in each step; NaN where nothing is."""
        near = self.during(grid.start, grid.end)
        edges = np.unique(np.clip(np.concatenate([grid.edges, near.starts, near.ends]), grid.start, grid.end))
        values, step = near.at(edges[:-1]), np.searchsorted(grid.edges, edges[:-1], side="right") - 1
        seconds = np.diff(edges) * ~np.isnan(values)
        known = np.bincount(step, seconds, len(grid))
        return np.bincount(step, np.nan_to_num(values) * seconds, len(grid)) / np.where(known, known, np.nan)

    def at(self, moments: Array) -> Array:
        """The value at each moment; NaN in a gap."""
        if not len(self):
            return np.full(len(moments), np.nan)
        index = np.maximum(np.searchsorted(self.starts, moments, side="right") - 1, 0)
        inside = (self.starts[index] <= moments) & (moments < self.ends[index])
        return np.where(inside, self.values[index], np.nan)

    def overlaid(self, newer: "Series") -> "Series":
        """This series, replaced by `newer` wherever that has a value."""
        edges = np.unique(np.concatenate([self.starts, self.ends, newer.starts, newer.ends]))
        values = newer.at(edges[:-1])
        values = np.where(np.isnan(values), self.at(edges[:-1]), values)
        known = ~np.isnan(values)
        return Series(edges[:-1][known], edges[1:][known], values[known])

    def resample(self, grid: TimeGrid) -> tuple[Array, Array]:
        """The time-weighted mean in each step, and which steps were filled in, wholly or partly.

        A gap takes the value from the fewest whole days earlier that have one, else the nearest value.
        """
        near = self.during(grid.start, grid.end)
        # The service asks for a second at a time, and one interval mostly covers that.
        if len(near) == 1 and near.starts[0] <= grid.start and grid.end <= near.ends[0]:
            return np.full(len(grid), near.values[0], float), np.zeros(len(grid), bool)
        cuts = np.concatenate([grid.edges, near.starts, near.ends])
        edges = np.unique(np.clip(cuts, grid.start, grid.end))
        middles = (edges[:-1] + edges[1:]) / 2
        values = self.at(middles)
        missing = np.isnan(values)
        if missing.any():
            values[missing] = self._stand_ins(middles[missing])
        step = np.searchsorted(grid.edges, edges[:-1], side="right") - 1
        shares = np.diff(edges) / np.diff(grid.edges)[step]
        return np.bincount(step, values * shares, len(grid)), np.bincount(step, missing, len(grid)) > 0

    def _stand_ins(self, moments: Array) -> Array:
        values = np.full(len(moments), np.nan)
        latest = moments - DAY * np.maximum(np.floor((moments - self.ends[-1]) / DAY), 0)
        for days in range(1, 8):
            values = np.where(np.isnan(values), self.at(latest - days * DAY), values)
        before = np.maximum(np.searchsorted(self.starts, moments, side="right") - 1, 0)
        after = np.minimum(before + 1, len(self) - 1)
        nearest = np.where(moments - self.ends[before] <= self.starts[after] - moments, before, after)
        return np.where(np.isnan(values), self.values[nearest], values)
