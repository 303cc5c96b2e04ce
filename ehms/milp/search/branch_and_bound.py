"""Hands the whole problem to the solver."""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search.incumbent import Found, Tolerance
from ehms.milp.solvers import Effort, Solver

FIRST_NODES = 500
# The solver gets nowhere in less than these seconds, plus the time of so many relaxations.
_WORTH_A_SOLVE, _RELAXATIONS = 0.05, 10


def has_time(found: Found, deadline: Deadline) -> bool:
    return deadline.left > (0 if found.x is None else _WORTH_A_SOLVE + _RELAXATIONS * found.relaxing_seconds)


def by_solver(
    found: Found, tolerance: Tolerance, solver: Solver, deadline: Deadline, nodes: int | None
) -> Found:
    if found.within(tolerance) or found.bound == np.inf or not has_time(found, deadline):
        return found
    absolute = tolerance.at(0 if found.x is None else found.objective)
    result = solver.solve(
        found.problem,
        Effort(deadline.left, tolerance.relative, absolute, nodes, found.x, lean=bool(nodes)),
    )
    # A solver that finds no solution where one is known has met a rounding error, and proven nothing.
    bound = -np.inf if found.x is not None and result.bound == np.inf else result.bound
    proven = found.or_better(None, bound)
    return proven if proven.within(tolerance) else proven.or_better(result.x)
