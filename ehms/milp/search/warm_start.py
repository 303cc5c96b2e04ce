"""Warm start: chooses which integers stay at their values in the previous plan, before a dive sets the rest.

A re-plan usually needs little but a new end of the horizon. If the previous plan has become infeasible, as
after a new limit, a repair frees the steps that must change. If it has become dear in a few hours, as after a
price spike, the windows of highest regret are freed.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.diving import Diver
from ehms.milp.search.incumbent import Incumbent, logged
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


def fixings(
    diver: Diver, previous: Array, steps: Array, is_coarse_start: bool, has_solution: Callable[[], bool]
) -> Iterator[Array]:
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
        if is_coarse_start and has_solution():
            break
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


def regret_windows(column_regret: Array, steps: Array, least: float) -> Iterator[tuple[int, int]]:
    """The first and last step of each window whose regret is above `least`, highest first.

    A column's regret is what it costs in the incumbent, less what it costs in the LP relaxation.
    """
    timed = ~np.isnan(steps)
    regret = np.maximum(np.bincount(steps[timed].astype(int), column_regret[timed]), 0)
    reach = int(len(regret) * tuning.REGRET_WINDOW_WIDTH / 2)
    # Triangular weights centre the window on the regret, so that work can move to either side.
    weights = np.bartlett(2 * reach + 3)[1:-1]
    for _ in range(tuning.REGRET_WINDOWS if reach else 0):
        middle = int(np.convolve(regret, weights, "same").argmax())
        first, last = max(middle - reach, 0), middle + reach
        if regret[first : last + 1].sum() <= least:
            return
        regret[first : last + 1] = 0
        yield first, last


@logged("warm start")
def complete(problem: Problem, previous: Array, solver: Solver, deadline: Deadline) -> Incumbent:
    """Completes the previous plan to a solution of a problem with polynomials, which no dive can solve."""
    known = ~np.isnan(previous)
    for fixed in (known, known & problem.integer):
        effort = Effort(tuning.COMPLETION_TIME * deadline.left, tuning.COMPLETION_GAP)
        if (x := solver.solve(problem.fixing(np.flatnonzero(fixed), previous[fixed]), effort).x) is not None:
            break
    return Incumbent(problem, x, -np.inf)
