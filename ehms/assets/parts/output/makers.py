"""What the machines can yield towards an amount that is due beyond the horizon."""

from collections.abc import Mapping

import numpy as np

from ehms.assets.parts.output.dues import Due
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import HasBias, KeepsHours, WorksInLots
from ehms.series.grid import Array, TimeGrid


class Makers:
    def __init__(self, stores: Mapping[str, float], assets: Mapping[str, Asset]) -> None:
        """`stores` are those whose inflow counts, each with the factor to a common unit."""
        self.stores, self.plant = stores, assets
        self.assets = [asset for asset in assets.values() if stores.keys() & asset.most_made.keys()]

    def share_within(self, snapshot: Snapshot, due: Due) -> float:
        """The share of what can still be made for it that falls into the snapshot's grid."""
        within, later = self._within_and_later(snapshot, due)
        return within / (within + later) if within else 0.0

    def beyond_reach(self, snapshot: Snapshot, due: Due, remaining: float) -> float:
        """What will be missing even at the full rate in every working hour. Lots have no such rate."""
        if any(isinstance(maker, WorksInLots) for maker in self.assets):
            return 0.0
        return max(remaining - sum(self._within_and_later(snapshot, due)), 0.0)

    def most_made(self, snapshot: Snapshot, spans: TimeGrid) -> Array:
        """In each span, at the full rate in every working hour."""
        most = np.zeros(len(spans))
        for maker in self.assets:
            hours = maker.working_hours(spans) if isinstance(maker, KeepsHours) else spans.hours
            for store, factor in self.stores.items():
                bias = maker.bias(snapshot).flow(store) if isinstance(maker, HasBias) else 1.0
                most += factor * bias * maker.most_made.get(store, 0.0) * hours
        return most

    def most_beyond(self, snapshot: Snapshot, moments: Array) -> Array:
        """From the end of the snapshot's grid until each moment. It is 0 for a moment within the grid."""
        edges = np.unique(np.maximum(np.append(moments, snapshot.grid.end), snapshot.grid.end))
        if len(edges) == 1:
            return np.zeros(len(moments))
        most = np.append(0, np.cumsum(self.most_made(snapshot, TimeGrid(edges))))
        return np.asarray(np.interp(moments, edges, most))

    def _within_and_later(self, snapshot: Snapshot, due: Due) -> tuple[float, float]:
        """Within the snapshot's grid, and from its end to the deadline."""
        edges = np.array([max(due.opens, snapshot.grid.start), snapshot.grid.end, due.deadline])
        within, later = self.most_made(snapshot, TimeGrid(edges)).tolist()
        return within, later
