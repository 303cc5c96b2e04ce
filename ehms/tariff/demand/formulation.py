import numpy as np
import scipy.sparse as sp

from ehms.core.model import Model, Variable, formulate
from ehms.series.clock import Instant
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.periods import overlaps
from ehms.tariff.tiers.formulation import tiered_cost


@formulate.register
def formulate_demand(charge: DemandCharge, model: Model) -> None:
    intervals = charge.intervals(model.snapshot)
    averaging = sp.diags_array(1 / intervals.hours) @ overlaps(intervals.grid, model.grid)
    earlier_kw = intervals.earlier_kwh / intervals.hours
    periods = charge.billed(model.snapshot, intervals.grid)
    most = model.grid_range[1].max() + earlier_kw[0] + max(2 * p.peak_so_far + p.floor_kw for p in periods)
    peaks: dict[Instant, Variable] = {}
    for period in periods:
        peak, billed = model.variable(period.peak_so_far, size=1), np.flatnonzero(period.intervals)
        if len(billed):
            # Without the margin, noise would lift the peak a little, and each plan would then fill it again.
            margin = model.snapshot.margin * max(period.peak_so_far, period.floor_kw)
            model.require(averaging[billed] @ model.bought_kw + earlier_kw[billed] + margin <= peak)
        due = model.variable(period.floor_kw, size=1)
        model.require(
            due >= peak, *(due >= charge.carries_over(o, period.opens) * kw for o, kw in peaks.items())
        )
        peaks[period.opens] = peak
        cost = tiered_cost(model, charge.tiers, due, np.array([most]))[0]
        model.costs.append(period.share * (cost - float(charge.tiers.cost(period.paid_kw))))
    model.price_of_peak += (
        max(charge.tiers.prices) * (model.grid.end - model.grid.start) / charge.billing.nominal_seconds
    )
