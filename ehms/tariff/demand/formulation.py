from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.assets.meter.combinations import fit_under
from ehms.assets.meter.physics import peak_margin
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.tariff.demand.physics import Billed, DemandCharge
from ehms.tariff.periods import overlaps
from ehms.tariff.tiers.formulation import tiered_cost


@formulate.register
def formulate_demand(charge: DemandCharge, model: Model) -> None:
    intervals = charge.intervals(model.snapshot)
    averaging = sp.diags_array(1 / intervals.hours) @ overlaps(intervals.grid, model.grid)
    earlier_kw = intervals.earlier_kwh / intervals.hours
    periods = charge.billed(model.snapshot, intervals.grid)
    most = (
        model.meter.grid_range[1].max() + earlier_kw[0] + max(2 * p.peak_so_far + p.floor_kw for p in periods)
    )
    peaks: dict[Instant, Variable] = {}
    for period in periods:
        peak, billed = model.variable(period.peak_so_far, size=1), np.flatnonzero(period.intervals)
        if len(billed):
            # Without the margin, noise would lift the peak a little, and each plan would then fill it again.
            paid_kw = max(period.peak_so_far, period.floor_kw)
            beyond_aim = max(paid_kw - model.snapshot.terminal_targets.peak_aims_kw.get(charge.name, 0.0), 0)
            scale_kw = min(paid_kw, beyond_aim / (model.snapshot.margin or 1))
            margin = averaging[billed] @ peak_margin(model.snapshot, scale_kw) / averaging[billed].sum(axis=1)
            model.require(averaging[billed] @ model.meter.bought_kw + earlier_kw[billed] + margin <= peak)
            if not peaks:
                # The measured error is only priced, or it could shut out a machine at any cost.
                taken_kw = earlier_kw[billed] + model.snapshot.margin * scale_kw
                _hold_the_peak(charge, model, period, averaging[billed], taken_kw)
        due = model.variable(max(period.floor_kw, period.peak_so_far), size=1)
        model.require(
            due >= peak, *(due >= charge.carries_over(o, period.opens) * kw for o, kw in peaks.items())
        )
        peaks[period.opens] = peak
        model.terminal.peaks.setdefault(charge.name, due)
        parts = [(due, period.paid_kw, 1.0)]
        if period.aim_kw > period.paid_kw:
            beyond = model.variable(period.aim_kw, size=1)
            model.require(beyond >= due)
            parts = [(due, period.paid_kw, period.token), (beyond, period.aim_kw, 1 - period.token)]
        for kw, free_kw, weight in parts:
            cost = tiered_cost(model, charge.tiers, kw, np.array([most + period.aim_kw]))[0]
            model.add_cost(period.share * weight * (cost - float(charge.tiers.cost(free_kw))))
    model.approximation.price_of_peak += (
        max(charge.tiers.prices) * (model.grid.end - model.grid.start) / charge.billing.nominal_seconds
    )


def _hold_the_peak(
    charge: DemandCharge, model: Model, period: Billed, averaging: Any, taken_kw: Array
) -> None:
    """A peak cannot be taken back, so neither a hasty search nor a wish for closing stocks may lift it."""
    foreseen = model.snapshot.terminal_targets.peak(charge.name, period.opens)
    if foreseen is None or not period.share:
        return
    highest = max(foreseen, period.aim_kw, period.peak_so_far, period.floor_kw)
    constraint = SoftConstraint(
        charge.name, "a peak above the outlook's", Rank.MARGIN, "kW", max(highest, 1.0)
    )
    excess, cap_kw = model.slack_once(constraint), np.full(len(model.grid), np.inf)
    model.require(averaging @ model.meter.bought_kw + taken_kw <= highest + excess)
    # A step that makes up a whole interval is under the peak by itself.
    intervals, steps = (averaging > 1 - 1e-9).nonzero()
    cap_kw[steps] = highest - taken_kw[intervals]
    fit_under(model, cap_kw, excess)
