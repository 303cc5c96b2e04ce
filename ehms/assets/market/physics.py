import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset, Stage
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.series.steps import ROUNDING, Steps

# The tariff's energy charge, which lies in a layer above this one.
_ENERGY = "tariff.energy"


class Market(Asset):
    counts_steps = True
    kind = "market"
    stage = Stage.MACHINES

    def __init__(self, name: str, price: Source, blocks: Steps) -> None:
        super().__init__(name)
        self.inputs["price"], self.blocks = price, blocks

    def premium(self, snapshot: Snapshot) -> Array:
        """The meter bills a load at the energy price, so a trade settles the difference."""
        return np.asarray(snapshot.series[self.name]["price"] - snapshot.series[_ENERGY]["price"])

    def within_block(self, snapshot: Snapshot) -> Array:
        """The steps at whose start a trade cannot change."""
        return self.blocks.since_boundary(snapshot.grid) > snapshot.lateness + ROUNDING

    def simulate(self, result: SimulationResult) -> None:
        """Each load settles its own trades."""
