from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Stage
from ehms.plugin.capabilities import Unplanned
from ehms.series.grid import Array
from ehms.series.sources import Source


class Background(Unplanned):
    kind = "background load"
    stage = Stage.MACHINES

    def __init__(self, name: str, power: Source, generates: bool = False) -> None:
        super().__init__(name)
        self.generates = generates
        self.inputs["power"] = power

    def power_range(self, snapshot: Snapshot) -> tuple[Array, Array]:
        return snapshot.series[self.name]["power"], snapshot.series[self.name]["power"]

    def simulate(self, result: SimulationResult) -> None:
        result.draw(self.name, result.snapshot.series[self.name]["power"])
