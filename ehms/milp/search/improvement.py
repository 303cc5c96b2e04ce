"""Closes the first incumbent's gap by a short branch and bound, LNS, restarts, and a full branch and bound.

Each method is skipped once the gap is closed or the time is up.
"""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound, has_time
from ehms.milp.search.decomposition import Decomposition, is_large
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lns import large_neighbourhood_search
from ehms.milp.search.primal_heuristic import PrimalHeuristic


def improve(
    incumbent: Incumbent, heuristic: PrimalHeuristic, tolerance: Tolerance, deadline: Deadline
) -> Incumbent:
    problem, steps, solver = incumbent.problem, heuristic.steps, heuristic.solver
    if incumbent.x is not None and is_large(problem):
        return Decomposition(problem, steps, solver, deadline).improve(incumbent, tolerance)
    if incumbent.x is None or (np.isnan(heuristic.previous).all() and not problem.priority.any()):
        short = deadline.share(tuning.SHORT_RUN_TIME)
        incumbent = branch_and_bound(incumbent, tolerance, solver, short, tuning.SHORT_RUN_NODES)
    share = tuning.LNS_TIME if deadline.left > tuning.LNS_ALL_TIME_SECONDS else 1
    incumbent = large_neighbourhood_search(incumbent, steps, tolerance, solver, deadline.share(share))
    # Integers with priorities were rounded coarsely at first, so a more careful restart may do better.
    for loss in tuning.RESTART_LOSS_GAPS if problem.priority.any() else ():
        if incumbent.x is not None and not incumbent.within(tolerance) and has_time(incumbent, deadline):
            restart = PrimalHeuristic(
                solver, np.full(len(steps), np.nan), steps, 0.0, priority_loss_gaps=loss
            )
            other = restart.start(problem, tolerance, deadline.share(tuning.RESTART_TIME))[0]
            other = large_neighbourhood_search(other, steps, tolerance, solver, deadline)
            incumbent = incumbent.or_better(other.x)
    return branch_and_bound(incumbent, tolerance, solver, deadline, None)
