"""Relax and fix: settles the weightiest integers first, with the lighter ones still relaxed."""

from dataclasses import replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

_NODES, _LEAN_NODES, _STAGE_INTEGERS = 200, 20, 100


def relax_and_fix(
    problem: Problem, absolute_gap: float, solver: Solver, deadline: Deadline, lean: bool = False
) -> Array | None:
    """Each stage may lose a third of `room`. One that finds nothing is solved again with the stage before."""
    levels = np.unique(problem.priority[problem.integer])[::-1].tolist()
    settled, x = [problem], None
    while levels and deadline.left:
        last = settled[-1]
        stage = replace(last, integer=last.integer & (last.priority >= levels[0]))
        seconds = deadline.left / min(len(levels), 2)
        x = solver.solve(
            stage,
            Effort(
                seconds,
                0,
                absolute_gap / 3,
                _LEAN_NODES if lean else _NODES * len(settled),
                lean=lean,
                brief=True,
            ),
        ).x
        if x is None and len(settled) == 1:
            return None
        if x is None:
            settled.pop()
            continue
        columns = np.flatnonzero(stage.integer)
        settled.append(last.fixing(columns, x[columns].round()))
        levels.pop(0)
    return None if levels else x


def relax_and_fix_in_time(
    problem: Problem, steps: Array, relaxed: Array, absolute_gap: float, solver: Solver, deadline: Deadline
) -> Array | None:
    """The stages are spans of time. A peak is first held where the relaxation has it."""
    timed = problem.integer & (problem.lower < problem.upper) & ~np.isnan(steps)
    if not timed.any():
        return None
    first, width = steps[timed].min(), (np.ptp(steps[timed]) + 1) * _STAGE_INTEGERS / timed.sum()
    in_time = replace(problem, priority=np.nan_to_num(-((steps - first) // width), nan=-len(steps)))
    peaks = np.flatnonzero(~problem.integer & np.isnan(steps) & (problem.cost > 0))
    x = relax_and_fix(
        in_time.fixing(peaks, relaxed[peaks]), absolute_gap, solver, deadline.share(0.6), lean=True
    )
    return (
        relax_and_fix(in_time, absolute_gap, solver, deadline, lean=True) if x is None and len(peaks) else x
    )
