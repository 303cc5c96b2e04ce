from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.tariff.charge import Charge

ENERGY = "tariff.energy"


class PerKwh(Charge):
    """A price on each kWh that is bought."""

    def __init__(self, line: str, price: Source | None, factor: float = 1.0) -> None:
        super().__init__(line)
        self.factor = factor
        if price is not None:
            self.inputs["price"] = price

    def price(self, snapshot: Snapshot) -> Array:
        return self.factor * snapshot.series[self.name]["price"]

    def simulate(self, result: SimulationResult) -> None:
        price = self.price(result.snapshot)
        result.bill.price = result.bill.price + price
        if self.inputs or price.any():
            result.bill.costs[self.line] += float((price * result.grid.hours) @ result.meter.bought_kw)


class EnergyCharge(PerKwh):
    def __init__(self, price: Source, unit: str) -> None:
        """`price` is per kWh; `unit` is the one in which the site writes prices."""
        super().__init__("energy", price)
        self.unit = unit
