import cvxpy as cp
import numpy as np

from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.grid import Array
from ehms.tariff.tiers.physics import Tiers


def tiered_cost(model: Model, tiers: Tiers, amount: Expression, most: Array) -> Expression:
    """The cost of each entry of `amount`, which is not negative and at most `most`."""
    cost = tiers.prices[0] * amount
    for threshold, step in zip(tiers.thresholds[1:], tiers.steps[1:], strict=True):
        reach = np.maximum(most - threshold, 0)
        if not step or not reach.any():
            continue
        above = model.variable(size=len(most))
        if step > 0:
            model.require(above >= amount - threshold)
        else:  # the rebate is earned only once the dearer tier has been paid in full
            reached = model.variable(0, 1, size=len(most), integer=True)
            model.require(above <= cp.multiply(reach, reached), above <= amount - threshold * reached)
        cost = cost + step * above
    return cost
