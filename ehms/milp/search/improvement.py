"""Closes the gap: by a short run of the solver, then by neighbourhoods, and last by a long run."""

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search.branch_and_bound import FIRST_NODES, by_solver, has_time
from ehms.milp.search.decomposition import Parts, is_large
from ehms.milp.search.incumbent import Found, Tolerance
from ehms.milp.search.lns import improved
from ehms.milp.search.primal_heuristic import HASTES, Starter

# With fewer seconds than this, the neighbourhoods get all of them.
_LONG_RUN = 2.0


def bettered(found: Found, starter: Starter, tolerance: Tolerance, deadline: Deadline) -> Found:
    problem, steps, solver = found.problem, starter.steps, starter.solver
    if found.x is not None and is_large(problem):
        return Parts(problem, steps, solver, deadline).improved(found, tolerance)
    if found.x is None or (np.isnan(starter.previous).all() and not problem.priority.any()):
        found = by_solver(found, tolerance, solver, deadline.share(0.4), FIRST_NODES)
    found = improved(found, steps, tolerance, solver, deadline.share(0.6 if deadline.left > _LONG_RUN else 1))
    for haste in HASTES[1:] if problem.priority.any() else ():
        if found.x is not None and not found.within(tolerance) and has_time(found, deadline):
            afresh = Starter(solver, starter.previous + np.nan, steps, 0.0, haste=haste)
            other = afresh.start(problem, tolerance, deadline.share(0.9))[0]
            found = found.or_better(improved(other, steps, tolerance, solver, deadline).x)
    return by_solver(found, tolerance, solver, deadline, None)
