"""Of the plans that cost the same, picks the one that moves setpoints least."""

import numpy as np
import scipy.sparse as sp

from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

# A move between steps weighs less than a departure from the plan in force.
_MOVE_WEIGHT = 0.1


def break_ties(
    problem: Problem, x: Array, setpoints: list[Array], previous: Array, solver: Solver, seconds: float
) -> Array | None:
    """Solve again with the integers held, which also clears what the solver's integer tolerance left.

    None if `x` holds only thanks to that tolerance.
    """
    integers = np.flatnonzero(problem.integer)
    held = problem.fixing(integers, x[integers].round())
    cheapest = solver.solve(held, Effort(seconds)).x
    if cheapest is None:
        return None
    movable = [own for own in setpoints if (held.lower[own] < held.upper[own]).any()]
    if not movable:
        return cheapest

    select = sp.eye_array(len(x), format="csr")
    differences, targets, weights = [], [], []
    for own in movable:
        size, known = (held.upper[own] - held.lower[own]).max(), own[~np.isnan(previous[own])]
        differences += [select[known], select[own[1:]] - select[own[:-1]]]
        targets += [previous[known], np.zeros(len(own) - 1)]
        weights += [np.full(len(known), 1 / size), np.full(len(own) - 1, _MOVE_WEIGHT / size)]
    target, weight = np.concatenate(targets), np.concatenate(weights)
    above, below = -sp.eye_array(len(target)), sp.eye_array(len(target))
    calm = (
        held.with_rows(held.cost[None, :], -np.inf, held.cost @ cheapest)
        .minimising(np.zeros(len(x)))
        .with_columns(np.tile(weight, 2))
        .with_rows(sp.hstack([sp.vstack(differences), above, below]), target, target)
    )
    calmest = solver.solve(calm, Effort(seconds)).x
    return cheapest if calmest is None else calmest[: len(x)]
