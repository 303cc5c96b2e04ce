"""Finds the part of the plan in force that must change, as after a new limit, so that the rest can stay."""

import numpy as np
import scipy.sparse as sp

from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

# Steps on either side of a change that are freed with it, for runs and rests to fit.
_AROUND = 2


def unaffected(
    problem: Problem, previous: Array, steps: Array, solver: Solver, seconds: float
) -> Array | None:
    """Per column, whether it may keep its value. It is read off the relaxed solution nearest to the plan."""
    known = np.flatnonzero(problem.integer & ~np.isnan(previous))
    target, cost = previous[known], np.zeros(len(problem.cost))
    low, high = target <= problem.lower[known], target >= problem.upper[known]
    cost[known], inner = low * 1.0 - high, known[~low & ~high]
    apart = sp.eye_array(len(inner))
    nearest = problem.relaxed().minimising(cost).with_columns(np.ones(2 * len(inner)))
    distance = sp.hstack([sp.eye_array(len(cost), format="csr")[inner], apart, -apart])
    x = solver.solve(nearest.with_rows(distance, previous[inner], previous[inner]), Effort(seconds)).x
    if x is None:
        return None
    changed = steps[known[np.abs(x[known] - target) > 1e-6]]
    return ~np.isin(steps, changed[:, None] + np.arange(-_AROUND, _AROUND + 1))
