"""Branch and bound: the solver gets the whole problem, with the incumbent as its start.

This is the only method that raises the bound above the LP relaxation's. It runs briefly before the large
neighbourhood search, and again after it for as long as there is time.
"""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent, Tolerance, logged
from ehms.milp.solvers import Effort, Solver


def has_time(incumbent: Incumbent, deadline: Deadline) -> bool:
    """Whether a solve is worth starting. Without a solution, any time at all is worth using."""
    needed = tuning.MIN_SOLVE_SECONDS + tuning.MIN_SOLVE_LPS * incumbent.root_seconds
    return deadline.left > (0 if incumbent.x is None else needed)


@logged("branch and bound")
def branch_and_bound(
    incumbent: Incumbent, tolerance: Tolerance, solver: Solver, deadline: Deadline, nodes: int | None
) -> Incumbent:
    if incumbent.within(tolerance) or incumbent.bound == np.inf or not has_time(incumbent, deadline):
        return incumbent
    absolute_gap = tolerance.at(0 if incumbent.x is None else incumbent.objective)
    effort = Effort(
        deadline.left, tolerance.relative, absolute_gap, nodes, incumbent.x, skip_sub_mips=bool(nodes)
    )
    result = solver.solve(incumbent.problem, effort)
    # A solver that finds no solution where one is known has met a rounding error, and proven nothing.
    bound = -np.inf if incumbent.x is not None and result.bound == np.inf else result.bound
    proven = incumbent.or_better(None, bound)
    return proven if proven.within(tolerance) else proven.or_better(result.x)
