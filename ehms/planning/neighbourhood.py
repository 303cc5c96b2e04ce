"""Improves a plan by solving again for a part of the horizon at a time, with the other decisions held."""

import numpy as np

from ehms.planning.deadline import Deadline
from ehms.planning.found import Found, Tolerance
from ehms.planning.solvers import Effort, Solver
from ehms.series.grid import Array

# With fewer free integers than this, the solver does better on the whole problem.
_FEWEST_INTEGERS = 100
_NODES = 100
# Shares of the horizon. A wider one is taken once the narrower gains nothing more.
_WIDTHS = (1 / 6, 1 / 3, 1 / 2)


def improved(found: Found, steps: Array, tolerance: Tolerance, solver: Solver, deadline: Deadline) -> Found:
    """`steps` gives each column's step, or NaN for one that belongs to none."""
    problem = found.problem
    timed = problem.integer & (problem.lower < problem.upper) & ~np.isnan(steps)
    if found.x is None or timed.sum() < _FEWEST_INTEGERS or problem.polynomials:
        return found
    place = steps / (steps[timed].max() + 1)
    for width in _WIDTHS:
        before = np.inf
        while before - found.objective > tolerance.at(found.objective) / 4:
            before = found.objective
            # The last window wraps around, so that work can move between the two ends.
            for first in np.arange(0, 1 - 1e-9, width / 2):
                if found.within(tolerance) or not deadline.left:
                    return found
                assert found.x is not None
                held = np.flatnonzero(timed & ((place - first) % 1 >= width))
                effort = Effort(deadline.left / 4 + 0.1, 0, tolerance.at(before) / 10, _NODES, found.x)
                found = found.or_better(solver.solve(problem.fixing(held, found.x[held].round()), effort).x)
    return found
