from collections.abc import Mapping
from datetime import tzinfo

from ehms.assets.store.physics import Store
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset
from ehms.series.sources import Source


class Carrier(Store):
    kind = "carrier"
    never_filled = "nothing makes it; if it is bought, give its 'price'"

    def connect(self, assets: Mapping[str, Asset]) -> None:
        super().connect(assets)
        self.topics = {}

    def cannot_be_made(self) -> str | None:
        return f"'{self.name}' is a carrier, which takes no orders"


class Fuel(Carrier):
    """A carrier that is bought, with a line of its own on the bill."""

    def __init__(
        self, name: str, zone: tzinfo, price: Source, demand: Source | None, limit_kw: float | None
    ) -> None:
        super().__init__(name, "kWh", zone, unlimited=True, demand=demand)
        self.inputs["price"], self.limit_kw = price, limit_kw

    @property
    def over_limit(self) -> SoftConstraint:
        return SoftConstraint(
            self.name, "more is drawn than its limit", Rank.CONNECTION, "kW", self.limit_kw or 1.0
        )

    def unit_price(self, snapshot: Snapshot) -> float:
        return float(abs(snapshot.series[self.name]["price"]).mean())

    def simulate(self, result: SimulationResult) -> None:
        super().simulate(result)
        grid, flows = result.grid, result.flows
        lots = flows.removed[self.name] - flows.added[self.name]
        kw = flows.taken[self.name] - flows.made[self.name] + self.demand(result.snapshot) + lots / grid.hours
        result.bill.costs[self.name] += float((result.snapshot.series[self.name]["price"] * grid.hours) @ kw)
        result.show(self.name, "bought", kw, "kW")
        if self.limit_kw is not None:
            result.checks.shortfall(self.over_limit, kw - self.limit_kw)
