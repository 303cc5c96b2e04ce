"""Relax and fix: settles the weightiest integers first, with the lighter ones still relaxed."""

from dataclasses import replace

import numpy as np

from ehms.core.problem import Problem
from ehms.planning.deadline import Deadline
from ehms.planning.solvers import Effort, Solver
from ehms.series.grid import Array

_NODES = 200


def staged(problem: Problem, room: float, solver: Solver, deadline: Deadline) -> Array | None:
    """Each stage may lose a third of `room`. One that finds nothing is solved again with the stage before."""
    levels = np.unique(problem.priority[problem.integer])[::-1].tolist()
    settled, x = [problem], None
    while levels and deadline.left:
        last = settled[-1]
        stage = replace(last, integer=last.integer & (last.priority >= levels[0]))
        seconds = deadline.left / min(len(levels), 2)
        x = solver.solve(stage, Effort(seconds, 0, room / 3, _NODES * len(settled), brief=True)).x
        if x is None and len(settled) == 1:
            return None
        if x is None:
            settled.pop()
            continue
        columns = np.flatnonzero(stage.integer)
        settled.append(last.fixing(columns, x[columns].round()))
        levels.pop(0)
    return None if levels else x
