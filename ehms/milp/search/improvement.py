"""Closes the gap: by a short run of the solver, then by neighbourhoods, and last by a long run."""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search.branch_and_bound import FIRST_NODES, branch_and_bound, has_time
from ehms.milp.search.decomposition import Decomposition, is_large
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lns import large_neighbourhood_search
from ehms.milp.search.primal_heuristic import HASTES, PrimalHeuristic

# With fewer seconds than this, the neighbourhoods get all of them.
_LONG_RUN = 2.0


def improve(
    incumbent: Incumbent, heuristic: PrimalHeuristic, tolerance: Tolerance, deadline: Deadline
) -> Incumbent:
    problem, steps, solver = incumbent.problem, heuristic.steps, heuristic.solver
    if incumbent.x is not None and is_large(problem):
        return Decomposition(problem, steps, solver, deadline).improved(incumbent, tolerance)
    if incumbent.x is None or (np.isnan(heuristic.previous).all() and not problem.priority.any()):
        incumbent = branch_and_bound(incumbent, tolerance, solver, deadline.share(0.4), FIRST_NODES)
    incumbent = large_neighbourhood_search(
        incumbent, steps, tolerance, solver, deadline.share(0.6 if deadline.left > _LONG_RUN else 1)
    )
    for haste in HASTES[1:] if problem.priority.any() else ():
        if incumbent.x is not None and not incumbent.within(tolerance) and has_time(incumbent, deadline):
            afresh = PrimalHeuristic(solver, heuristic.previous + np.nan, steps, 0.0, haste=haste)
            other = afresh.start(problem, tolerance, deadline.share(0.9))[0]
            incumbent = incumbent.or_better(
                large_neighbourhood_search(other, steps, tolerance, solver, deadline).x
            )
    return branch_and_bound(incumbent, tolerance, solver, deadline, None)
