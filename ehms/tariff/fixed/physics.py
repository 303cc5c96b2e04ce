from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.tariff.charge import Charge
from ehms.tariff.periods import Billing


class FixedCharge(Charge):
    def __init__(self, amounts: list[tuple[float, Billing]]) -> None:
        super().__init__("fixed")
        self.amounts = amounts

    def cost(self, snapshot: Snapshot) -> float:
        """Each period's amount, for the share of the period that the grid covers."""
        grid, cost = snapshot.grid, 0.0
        for amount, billing in self.amounts:
            periods = billing.periods(grid.start, grid.end)
            cost += amount * float((periods.hours_within(grid.start, grid.end) / periods.hours).sum())
        return cost

    def simulate(self, result: SimulationResult) -> None:
        result.bill.costs[self.line] += self.cost(result.snapshot)
