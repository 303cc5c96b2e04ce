from ehms.core.asset import Asset, Stage
from ehms.core.ledger import Ledger
from ehms.series.sources import Source

ENERGY = "tariff.energy"


class EnergyCharge(Asset):
    kind = "charge"
    stage = Stage.TARIFF

    def __init__(self, price: Source, unit: str) -> None:
        """`price` is per kWh; `unit` is the one in which the site writes prices."""
        super().__init__(ENERGY)
        self.inputs["price"] = price
        self.unit = unit

    def replay(self, ledger: Ledger) -> None:
        price = ledger.snapshot.series[self.name]["price"]
        ledger.costs["energy"] += float((price * ledger.grid.hours) @ ledger.grid_kw)
