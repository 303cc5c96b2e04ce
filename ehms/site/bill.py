"""Prices a metered load with the same charges that price a plan."""

from dataclasses import dataclass, replace

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import States
from ehms.series.clock import Instant
from ehms.series.expectation import Knowledge
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.site.site import Site
from ehms.tariff.energy.physics import ENERGY
from ehms.tariff.periods import Billing, meter_intervals

# A longer reading is split into quarter-hours, since prices and tariff windows may change within it.
_FINEST = 900.0


@dataclass(frozen=True)
class Line:
    name: str
    amount: float
    quantity: float | None
    unit: str | None


@dataclass(frozen=True)
class Month:
    start: Instant
    end: Instant
    energy_kwh: float
    peak_kw: float
    missing_hours: float
    filled: list[str]
    """Prices that were not known for all of it."""
    lines: list[Line]


def bill(site: Site, load_kw: Series, prices: Series | None = None, prorated: bool = False) -> list[Month]:
    """Month by month. A gap in the load is billed as no use, and reported.

    `prices` replace the site's. A demand charge counts in full, unless it is `prorated` to the load's span.
    """
    start, end = float(load_kw.starts[0]), float(load_kw.ends[-1])
    periods = Billing("month", site.billing_day, site.zone).periods(start, end - 1e-3)
    months, states = [], States()
    for opens, closes in zip(np.maximum(periods.starts, start), np.minimum(periods.ends, end), strict=True):
        load = load_kw.during(opens, closes)
        quarters = meter_intervals(TimeGrid.between(opens, closes), _FINEST, site.zone)
        grid = TimeGrid(
            np.unique(np.clip(np.concatenate([load.starts, load.ends, quarters.edges]), opens, closes))
        )
        measured = load_kw.at(grid.starts)
        snapshot = site.snapshot(grid, states, knowledge={(ENERGY, "price"): Knowledge(prices)})
        result = SimulationResult(
            replace(snapshot, billed=(start, end) if prorated else (-np.inf, np.inf)), {}
        )
        result.meter.grid_kw = np.nan_to_num(measured)
        for charge in site.tariff.charges:
            charge.simulate(result)
        states, kwh = result.states, float(result.meter.bought_kw @ grid.hours)
        sold = float(np.maximum(-result.meter.grid_kw, 0) @ grid.hours)
        billed = {"energy": (kwh, "kWh"), "export": (sold, "kWh"), **result.bill.quantities}
        lines = [
            Line(name, cost, *billed.get(name, (None, None))) for name, cost in result.bill.costs.items()
        ]
        filled = [name for name in result.snapshot.filled if name.startswith("tariff.")]
        missing = float(np.isnan(measured) @ grid.hours)
        months.append(
            Month(grid.start, grid.end, kwh, float(result.meter.grid_kw.max()), missing, filled, lines)
        )
    return months
