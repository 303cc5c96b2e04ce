"""What has been made since a grid's start, as a function of time."""

import numpy as np

from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid


class Cumulative:
    def __init__(self, grid: TimeGrid, flow: Array, lots: Array) -> None:
        """`flow` is per hour in each step. `lots` arrive at each edge, and count from that moment."""
        self.grid, self._flow, self._lots = grid, np.append(flow, 0.0), lots
        self._at_edges = np.cumsum(lots + np.append(0.0, flow * grid.hours))

    @property
    def total(self) -> float:
        return float(self._at_edges[-1])

    @property
    def handed_over(self) -> float:
        """The total without the lots at the very end, which change hands in the next grid."""
        return self.total - float(self._lots[-1])

    def at(self, moments: Array | Instant) -> Array:
        edges = self.grid.edges
        moments = np.clip(moments, edges[0], edges[-1])
        edge = np.searchsorted(edges, moments, side="right") - 1
        return np.asarray(self._at_edges[edge] + self._flow[edge] * (moments - edges[edge]) / HOUR)

    def reaches(self, amount: float, tolerance: float) -> Instant:
        """The first moment at which this much is made, or nearly that much if making stops there."""
        edge = min(int(np.argmax(self._at_edges >= min(amount - tolerance, self.total))), len(self.grid))
        beyond = float(self._at_edges[edge] - self._lots[edge]) - amount
        flow = float(self._flow[edge - 1])
        return float(self.grid.edges[edge]) - (beyond / flow * HOUR if edge and flow > 0 < beyond else 0.0)
