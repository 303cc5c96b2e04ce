from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.capabilities import Stateful
from ehms.plugin.state import State
from ehms.series.calendar import Window, hours_inside
from ehms.series.clock import CalendarTime
from ehms.series.grid import Array, TimeGrid
from ehms.tariff.charge import Charge
from ehms.tariff.periods import Billing, meter_intervals, totals
from ehms.tariff.tiers.physics import Tiers


class BlocksState(State):
    period: CalendarTime | None = None
    kwh: float = 0.0


@dataclass(frozen=True, eq=False)
class Counting:
    """The periods over a grid, and what counts in them."""

    periods: TimeGrid
    counted: Array
    """Per step, the share of its energy that counts."""
    earlier_kwh: Array
    shares: Array
    """Without history, thresholds shrink to the share of a period that the grid covers."""


class Blocks(Charge, Stateful[BlocksState]):
    def __init__(
        self, line: str, tiers: Tiers, per: Billing | float, windows: tuple[Window, ...] | None, zone: tzinfo
    ) -> None:
        super().__init__(line)
        self.tiers, self.per, self.windows, self.zone = tiers, per, windows, zone

    def initial_state(self) -> BlocksState:
        return BlocksState()

    def counting(self, snapshot: Snapshot) -> Counting:
        grid, state = snapshot.grid, self.state(snapshot)
        if isinstance(self.per, Billing):
            periods = self.per.periods(grid.start, grid.end - 1e-6)
        else:
            periods = meter_intervals(grid, self.per, self.zone)
        counted = hours_inside(self.windows, grid, self.zone) / grid.hours
        shares = np.ones(len(periods))
        if snapshot.billed or state.period is None:
            shares = periods.hours_within(*(snapshot.billed or (grid.start, grid.end))) / periods.hours
        return Counting(periods, counted, state.kwh * (periods.starts == state.period), shares)

    def simulate(self, result: SimulationResult) -> None:
        counting = self.counting(result.snapshot)
        used = totals(counting.periods, result.grid, np.nan_to_num(result.meter.bought_kw) * counting.counted)
        kwh, shares = counting.earlier_kwh + used, counting.shares
        result.bill.costs[self.line] += float(
            shares @ (self.tiers.cost(kwh / shares) - self.tiers.cost(counting.earlier_kwh / shares))
        )
        result.bill.quantities[self.line] = (float(used.sum()), "kWh")
        result.leave(self.name, BlocksState(period=counting.periods.starts[-1], kwh=kwh[-1]))
