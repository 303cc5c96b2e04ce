"""Hands the whole problem to the solver."""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.solvers import Effort, Solver

FIRST_NODES = 500
# The solver gets nowhere in less than these seconds, plus the time of so many relaxations.
_WORTH_A_SOLVE, _RELAXATIONS = 0.05, 10


def has_time(incumbent: Incumbent, deadline: Deadline) -> bool:
    return deadline.left > (
        0 if incumbent.x is None else _WORTH_A_SOLVE + _RELAXATIONS * incumbent.relaxing_seconds
    )


def branch_and_bound(
    incumbent: Incumbent, tolerance: Tolerance, solver: Solver, deadline: Deadline, nodes: int | None
) -> Incumbent:
    if incumbent.within(tolerance) or incumbent.bound == np.inf or not has_time(incumbent, deadline):
        return incumbent
    absolute = tolerance.at(0 if incumbent.x is None else incumbent.objective)
    result = solver.solve(
        incumbent.problem,
        Effort(deadline.left, tolerance.relative, absolute, nodes, incumbent.x, lean=bool(nodes)),
    )
    # A solver that finds no solution where one is known has met a rounding error, and proven nothing.
    bound = -np.inf if incumbent.x is not None and result.bound == np.inf else result.bound
    proven = incumbent.or_better(None, bound)
    return proven if proven.within(tolerance) else proven.or_better(result.x)
