"""A ramp. `rise` and `fall` are its limits over one step, and `entry` and `exit` are these or the least rate.

ramp.up        rate[t] − rate[t−1] ≤ rise · (on[t] − start[t]) + entry · start[t] − low · stop[t]
ramp.down      rate[t−1] − rate[t] ≤ fall · (on[t] − start[t]) + exit · stop[t] − low · start[t]
ramp.starting  rate[t] ≤ entry        up to the first step in which it runs; ramp.down holds only then
ramp.highest   rate[0] ≤ the highest rate that it can reach from the present one
ramp.lowest    rate[0] ≥ the lowest such rate, or it stops from no more than `exit`     soft
"""

import cvxpy as cp
import numpy as np

from ehms.assets.parts.phases.formulation import recent
from ehms.assets.parts.ramp.physics import Ramp
from ehms.assets.parts.switching.formulation import Switch
from ehms.assets.parts.switching.state import SwitchState
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model
from ehms.series.steps import ROUNDING


def formulate_ramp(ramp: Ramp, state: SwitchState, switch: Switch, rate: Variable, model: Model) -> None:
    reach = ramp.reach(model.snapshot, state)
    grid, low, high, on = model.grid, ramp.rate.low, ramp.rate.high, switch.on
    (rise, fall), later = ramp.changes(grid), np.arange(1, len(grid))
    entry, change = np.maximum(rise, low), rate - model.before(rate, 0)
    waiting: Expression = 0.0
    if any(seconds for seconds, _ in switch.delays):
        started = [recent(grid, seconds + 2 * ROUNDING) @ begins for seconds, begins in switch.delays]
        waiting = model.total([*started, (grid.starts <= switch.ready + ROUNDING) * on[0]])
        model.require("ramp.starting", rate <= high - cp.multiply(high - entry, waiting))
    for rule, moved, most, edge, other_edge in (
        ("ramp.up", change, rise, switch.start, switch.stop),
        ("ramp.down", -change - high * waiting, fall, switch.stop, switch.start),
    ):
        allowed = cp.multiply(most, on - switch.start) + cp.multiply(np.maximum(most, low), edge)
        if len(later) and most.min() < high:
            model.require(rule, moved[later] <= (allowed - low * other_edge)[later], steps=later)
    slack, first = model.slack(ramp.too_fast, high * (np.arange(len(grid)) == 0))[:1], np.zeros(1, int)
    model.require("ramp.highest", rate[:1] <= reach.highest * on[:1], steps=first)
    least = reach.lowest * on[:1] + reach.too_fast_to_stop * (1 - on[:1])
    model.require("ramp.lowest", rate[:1] >= least - slack, steps=first)
