"""What a store's makers can yield towards an amount that is due beyond the horizon."""

from collections.abc import Mapping

import numpy as np

from ehms.assets.store.production import Due
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import HasBias, KeepsHours, WorksInLots
from ehms.series.grid import TimeGrid


class Makers:
    def __init__(self, store: str, assets: Mapping[str, Asset]) -> None:
        self.store = store
        self.assets = [asset for asset in assets.values() if store in asset.most_made]

    def share_within(self, snapshot: Snapshot, due: Due) -> float:
        """The share of what can still be made for it that falls into the snapshot's grid."""
        within, later = self._most_made(snapshot, due)
        return within / (within + later) if within else 0.0

    def beyond_reach(self, snapshot: Snapshot, due: Due, remaining: float) -> float:
        """What will be missing even at the full rate in every working hour. Lots have no such rate."""
        if any(isinstance(maker, WorksInLots) for maker in self.assets):
            return 0.0
        return max(remaining - sum(self._most_made(snapshot, due)), 0.0)

    def _most_made(self, snapshot: Snapshot, due: Due) -> tuple[float, float]:
        """Within the snapshot's grid, and from its end to the deadline."""
        spans = TimeGrid(np.array([max(due.opens, snapshot.grid.start), snapshot.grid.end, due.deadline]))
        most = np.zeros(2)
        for maker in self.assets:
            hours = maker.working_hours(spans) if isinstance(maker, KeepsHours) else spans.hours
            factor = maker.bias(snapshot).flow(self.store) if isinstance(maker, HasBias) else 1.0
            most += factor * maker.most_made[self.store] * hours
        return float(most[0]), float(most[1])
