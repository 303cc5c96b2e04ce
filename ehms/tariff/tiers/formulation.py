"""A price that changes in tiers. `above` ≥ 0 is the part of the amount above the threshold of tier K.

tier_K.above     above ≥ amount − threshold               where the price rises
tier_K.reached   above ≤ (most − threshold) · reached     where it falls; `reached` is binary
tier_K.above     above ≤ amount − threshold · reached

cost             the first price · amount + Σ (the change in price at K) · above
"""

import cvxpy as cp
import numpy as np

from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.grid import Array
from ehms.tariff.tiers.physics import Tiers


def tiered_cost(model: Model, tiers: Tiers, amount: Expression, most: Array) -> Expression:
    """The cost of each entry of `amount`, which is not negative and at most `most`."""
    cost = tiers.prices[0] * amount
    no_steps = np.full(len(most), np.nan)
    for tier, (threshold, step) in enumerate(zip(tiers.thresholds[1:], tiers.steps[1:], strict=True), 1):
        reach = np.maximum(most - threshold, 0)
        if not step or not reach.any():
            continue
        with model.prefixed(f"tier_{tier}"):
            above = model.variable("above", size=len(most))
            if step > 0:
                model.require("above", above >= amount - threshold, steps=no_steps)
            else:  # the rebate is earned only once the dearer tier has been paid in full
                reached = model.variable("reached", 0, 1, size=len(most), integer=True)
                model.require("reached", above <= cp.multiply(reach, reached), steps=no_steps)
                model.require("above", above <= amount - threshold * reached, steps=no_steps)
        cost = cost + step * above
    return cost
