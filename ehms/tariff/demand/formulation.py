import numpy as np
import scipy.sparse as sp

from ehms.core.model import Model, formulate
from ehms.series.clock import HOUR
from ehms.tariff.demand.physics import DemandCharge


@formulate.register
def formulate_demand(charge: DemandCharge, model: Model) -> None:
    grid, intervals = model.grid, charge.intervals(model.snapshot)
    meter = intervals.grid
    cuts = np.unique(np.clip(np.concatenate([grid.edges, meter.edges]), grid.start, grid.end))
    rows, steps = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (meter.edges, grid.edges))
    weights = np.diff(cuts) / HOUR / intervals.hours[rows]
    averaging = sp.csr_array((weights, (rows, steps)), shape=(len(meter), len(grid)))
    earlier_kw = intervals.earlier_kwh / intervals.hours
    for period in charge.billed(model.snapshot, meter):
        excess, billed = model.variable(size=1), np.flatnonzero(period.intervals)
        # Without the margin, noise would lift the peak a little, and each plan would then fill it again.
        free_kw = period.paid_kw * (1 - model.snapshot.margin)
        model.require(averaging[billed] @ model.grid_kw + earlier_kw[billed] <= free_kw + excess)
        model.price_of_peak = charge.price * float(model.grid.hours.sum()) / 720
        model.costs.append(charge.price * period.share * excess[0])
