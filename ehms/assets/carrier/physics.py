from datetime import tzinfo

from ehms.assets.store.physics import Store
from ehms.domain.result import Ledger
from ehms.domain.soft_constraint import Rank, Wish
from ehms.series.sources import Source


class Carrier(Store):
    kind = "carrier"


class Fuel(Carrier):
    """A carrier that is bought, with a line of its own on the bill."""

    def __init__(
        self, name: str, zone: tzinfo, price: Source, demand: Source | None, limit_kw: float | None
    ) -> None:
        super().__init__(name, "kWh", zone, unlimited=True, demand=demand)
        self.inputs["price"], self.limit_kw = price, limit_kw

    @property
    def over_limit(self) -> Wish:
        return Wish(self.name, "more is drawn than its limit", Rank.CONNECTION, "kW", self.limit_kw or 1.0)

    def replay(self, ledger: Ledger) -> None:
        super().replay(ledger)
        grid, lots = ledger.grid, ledger.removed[self.name] - ledger.added[self.name]
        kw = (
            ledger.taken[self.name]
            - ledger.made[self.name]
            + self.demand(ledger.snapshot)
            + lots / grid.hours
        )
        ledger.costs[self.name] += float((ledger.snapshot.series[self.name]["price"] * grid.hours) @ kw)
        self.show(ledger, "bought", kw, "kW")
        if self.limit_kw is not None:
            ledger.miss(self.over_limit, kw - self.limit_kw)
