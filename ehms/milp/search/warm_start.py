"""Warm start: chooses which integers stay at their values in the previous plan, before a dive sets the rest.

A re-plan usually needs little but a new end of the horizon. If the previous plan has become infeasible, as
after a new limit, a repair frees the steps that must change.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.diving import Diver
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


def fixings(diver: Diver, previous: Array, steps: Array, has_solution: Callable[[], bool]) -> Iterator[Array]:
    """The integers to fix for each dive in turn: all of the previous plan's, then fewer, then none."""
    known, integer_steps = ~np.isnan(previous[diver.columns]), steps[diver.columns]
    priority = diver.problem.priority[diver.columns]
    is_minor = (diver.rounding != 0) | (priority < priority.max(initial=0))
    for share in tuning.FIXED_SHARES if known.any() else ():
        if share == tuning.REPAIR_BEFORE_SHARE and not has_solution():
            stays = untouched_by_repair(diver.problem, previous, steps, diver.solver, diver.deadline.left)
            if stays is not None:
                yield np.flatnonzero(known & stays[diver.columns] & ~is_minor)
        fixed = known & (integer_steps <= share * integer_steps[known].max())
        yield np.flatnonzero(fixed)
        if share in tuning.FREE_MINOR_AT_SHARES and (fixed & is_minor).any():
            yield np.flatnonzero(fixed & ~is_minor)
    yield np.zeros(0, int)


def untouched_by_repair(
    problem: Problem, previous: Array, steps: Array, solver: Solver, seconds: float
) -> Array | None:
    """The mask of the columns that may stay, going by the LP solution nearest to the previous plan."""
    known = np.flatnonzero(problem.integer & ~np.isnan(previous))
    target, cost = previous[known], np.zeros(len(problem.cost))
    # The distance from a value at a bound is linear. One between its bounds needs two more variables.
    at_lower, at_upper = target <= problem.lower[known], target >= problem.upper[known]
    cost[known] = at_lower * 1.0 - at_upper
    inner = known[~at_lower & ~at_upper]
    identity = sp.eye_array(len(inner))
    nearest = problem.relaxed().minimising(cost).with_columns(np.ones(2 * len(inner)))
    distance = sp.hstack([sp.eye_array(len(cost), format="csr")[inner], identity, -identity])
    x = solver.solve(nearest.with_rows(distance, previous[inner], previous[inner]), Effort(seconds)).x
    if x is None:
        return None
    changed = steps[known[np.abs(x[known] - target) > tuning.INTEGRALITY]]
    return ~np.isin(steps, changed[:, None] + np.arange(-tuning.REPAIR_STEPS, tuning.REPAIR_STEPS + 1))


def complete(incumbent: Incumbent, previous: Array, solver: Solver) -> None:
    """Completes the previous plan to a solution of a problem with polynomials, which no dive can solve."""
    problem, known = incumbent.problem, ~np.isnan(previous)
    for fixed in (known, known & problem.integer):
        effort = Effort(tuning.COMPLETION_TIME * incumbent.deadline.left, tuning.COMPLETION_GAP)
        if (x := solver.solve(problem.fixing(np.flatnonzero(fixed), previous[fixed]), effort).x) is not None:
            incumbent.offer("warm start", x)
            return
