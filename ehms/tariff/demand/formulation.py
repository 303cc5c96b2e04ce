"""A charge on each billing period's peak: the highest mean power bought in one of the meter's intervals.

Under `period_N.`, with peak ≥ the peak so far, and billed ≥ what the ratchet makes of earlier periods:

    peak           mean[i] + margin ≤ peak      for each interval i that counts; the row has its first step
    target         mean[i] + margin ≤ the look-ahead's peak     soft; in the first period only
    billed         billed ≥ peak
    ratchet_M      billed ≥ the ratchet's share · the peak of an earlier period M of the plan
    beyond_aim     beyond_aim ≥ billed, with beyond_aim ≥ aim

    cost           share · (tiers(billed) − tiers(what is already paid for))

`share` is the part of the period's charge that the plan carries. Where the look-ahead aims at a higher peak
than is paid for, that cost has only a token weight, and the rest is on tiers(beyond_aim) − tiers(aim). The
target also gets the valid inequalities of `meter.combinations`.
"""

from dataclasses import dataclass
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


@dataclass(frozen=True, eq=False)
class _Means:
    """The mean power in some of the meter's intervals is `averaging` @ bought + `earlier_kw`."""

    averaging: Any
    earlier_kw: Array
    first_steps: Array


@formulate.register
def formulate_demand(charge: DemandCharge, model: Model) -> None:
    intervals = charge.intervals(model.snapshot)
    averaging = sp.diags_array(1 / intervals.hours) @ overlaps(intervals.grid, model.grid)
    earlier_kw = intervals.earlier_kwh / intervals.hours
    first_steps = np.searchsorted(model.grid.starts[1:], intervals.grid.starts, side="right")
    periods = charge.billed(model.snapshot, intervals.grid)
    most_kw = (
        model.meter.grid_range[1].max() + earlier_kw[0] + max(2 * p.peak_so_far + p.floor_kw for p in periods)
    )
    model.meter.paid_kw = min(model.meter.paid_kw, max(periods[0].paid_kw, periods[0].aim_kw))
    peaks: dict[Instant, Variable] = {}
    for index, period in enumerate(periods):
        with model.prefixed(f"period_{index}"):
            peak = model.variable("peak", period.peak_so_far, size=1)
            if len(counted := np.flatnonzero(period.intervals)):
                means = _Means(averaging[counted], earlier_kw[counted], first_steps[counted])
                _measure_peak(charge, model, period, means, peak)
                if index == 0:
                    _keep_to_target(charge, model, period, means)
            _add_cost(charge, model, period, _billed_kw(charge, model, period, peak, peaks), most_kw)
        peaks[period.opens] = peak
    model.approximation.price_of_peak += (
        max(charge.tiers.prices) * (model.grid.end - model.grid.start) / charge.billing.nominal_seconds
    )


def _margin_base_kw(charge: DemandCharge, model: Model, period: Billed) -> float:
    """The power of which the margin is a share: the peak that is paid for.

    That share is never more than what is paid for beyond the look-ahead's aim, so it cannot keep a plan
    from reaching the aim.
    """
    paid_kw = max(period.peak_so_far, period.floor_kw)
    beyond_aim = max(paid_kw - model.snapshot.terminal_targets.peak_aims_kw.get(charge.name, 0.0), 0)
    return min(paid_kw, beyond_aim / (model.snapshot.margin or 1))


def _measure_peak(charge: DemandCharge, model: Model, period: Billed, means: _Means, peak: Variable) -> None:
    # Without the margin, noise would lift the peak a little, and each plan would then fill it again.
    by_step = peak_margin(model.snapshot, _margin_base_kw(charge, model, period))
    margin = means.averaging @ by_step / means.averaging.sum(axis=1)
    mean_kw = means.averaging @ model.meter.bought_kw + means.earlier_kw
    model.require("peak", mean_kw + margin <= peak, steps=means.first_steps)


def _keep_to_target(charge: DemandCharge, model: Model, period: Billed, means: _Means) -> None:
    """A peak cannot be taken back, so neither a search that is cut short nor a closing level may lift it."""
    foreseen = model.snapshot.terminal_targets.peak(charge.name, period.opens)
    if foreseen is None or not period.share:
        return
    highest = max(foreseen, period.aim_kw, period.peak_so_far, period.floor_kw)
    constraint = SoftConstraint(
        charge.name, "a peak above the outlook's", Rank.MARGIN, "kW", max(highest, 1.0)
    )
    excess, cap_kw = model.slack_once(constraint), np.full(len(model.grid), np.inf)
    # The measured error is left out here and only priced, or it could shut a machine out at any cost.
    taken_kw = means.earlier_kw + model.snapshot.margin * _margin_base_kw(charge, model, period)
    mean_kw = means.averaging @ model.meter.bought_kw + taken_kw
    model.require("target", mean_kw <= highest + excess, steps=means.first_steps)
    # In a step that makes up a whole interval, the target is a plain cap on the power.
    intervals, steps = (means.averaging > 1 - 1e-9).nonzero()
    cap_kw[steps] = highest - taken_kw[intervals]
    fit_under(model, cap_kw, excess)


def _billed_kw(
    charge: DemandCharge, model: Model, period: Billed, peak: Variable, earlier_peaks: dict[Instant, Variable]
) -> Variable:
    billed = model.variable("billed", max(period.floor_kw, period.peak_so_far), size=1)
    model.require("billed", billed >= peak)
    for index, (opens, earlier) in enumerate(earlier_peaks.items()):
        model.require(f"ratchet_{index}", billed >= charge.carries_over(opens, period.opens) * earlier)
    model.terminal.peaks.setdefault(charge.name, billed)
    return billed


def _add_cost(charge: DemandCharge, model: Model, period: Billed, billed: Variable, most_kw: float) -> None:
    def charge_for(name: str, kw: Variable, free_kw: float, weight: float) -> None:
        with model.prefixed(name):
            cost = tiered_cost(model, charge.tiers, kw, np.array([most_kw + period.aim_kw]))[0]
        model.add_cost(period.share * weight * (cost - float(charge.tiers.cost(free_kw))))

    if period.aim_kw > period.paid_kw:
        beyond = model.variable("beyond_aim", period.aim_kw, size=1)
        model.require("beyond_aim", beyond >= billed)
        charge_for("billed", billed, period.paid_kw, period.token)
        charge_for("beyond_aim", beyond, period.aim_kw, 1 - period.token)
    else:
        charge_for("billed", billed, period.paid_kw, 1.0)
