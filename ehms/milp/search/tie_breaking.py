"""Tie-breaking: among the solutions of the same cost, picks the one whose setpoints move least.

It runs once after the search, as two LPs with the integers fixed. Without it, setpoints would jump between
equal optima from step to step and from plan to plan.
"""

import numpy as np
import scipy.sparse as sp

from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


def break_ties(
    problem: Problem, x: Array, setpoints: list[Array], previous: Array, solver: Solver, seconds: float
) -> Array | None:
    """`setpoints` has the columns of each setpoint. None if `x` is feasible only by the integer tolerance."""
    fixed = problem.fixing_integers(x.round())
    cheapest = solver.solve(fixed, Effort(seconds)).x
    if cheapest is None:
        return None
    movable = [columns for columns in setpoints if (fixed.lower[columns] < fixed.upper[columns]).any()]
    if not movable:
        return cheapest

    select = sp.eye_array(len(x), format="csr")
    differences, targets, weights = [], [], []
    for columns in movable:
        size = (fixed.upper[columns] - fixed.lower[columns]).max()
        known, changes = columns[~np.isnan(previous[columns])], len(columns) - 1
        differences += [select[known], select[columns[1:]] - select[columns[:-1]]]
        targets += [previous[known], np.zeros(changes)]
        weights += [np.full(len(known), 1 / size), np.full(changes, tuning.STEP_CHANGE_WEIGHT / size)]
    target, weight = np.concatenate(targets), np.concatenate(weights)
    above, below = -sp.eye_array(len(target)), sp.eye_array(len(target))
    least_movement = (
        fixed.with_rows(fixed.cost[None, :], -np.inf, fixed.cost @ cheapest)
        .minimising(np.zeros(len(x)))
        .with_columns(np.tile(weight, 2))
        .with_rows(sp.hstack([sp.vstack(differences), above, below]), target, target)
    )
    solution = solver.solve(least_movement, Effort(seconds)).x
    return cheapest if solution is None else solution[: len(x)]
