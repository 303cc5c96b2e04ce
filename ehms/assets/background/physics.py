from ehms.core.asset import Stage
from ehms.core.capabilities import Electrical
from ehms.core.ledger import Ledger
from ehms.core.snapshot import Snapshot
from ehms.series.grid import Array
from ehms.series.sources import Source


class Background(Electrical):
    kind = "background load"
    stage = Stage.MACHINES

    def __init__(self, name: str, power: Source, generates: bool = False) -> None:
        super().__init__(name)
        self.generates = generates
        self.inputs["power"] = power

    def power_range(self, snapshot: Snapshot) -> tuple[Array, Array]:
        return snapshot.series[self.name]["power"], snapshot.series[self.name]["power"]

    def replay(self, ledger: Ledger) -> None:
        ledger.draw(self.name, ledger.snapshot.series[self.name]["power"])
