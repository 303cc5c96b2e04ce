from ehms.core.asset import Asset, Stage
from ehms.core.ledger import Ledger
from ehms.series.sources import Source


class Background(Asset):
    kind = "background load"
    stage = Stage.MACHINES

    def __init__(self, name: str, power: Source) -> None:
        super().__init__(name)
        self.inputs["power"] = power

    def replay(self, ledger: Ledger) -> None:
        ledger.draw(self.name, ledger.snapshot.series[self.name]["power"])
