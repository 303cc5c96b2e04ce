"""Relax-and-fix: solves for one stage of the integers with the later stages relaxed, fixes it, and goes on.

On a route the stages are the integers' priorities: casting groups first, then the production stage that draws
the most power, then the rest.
"""

import logging
from dataclasses import replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

log = logging.getLogger(__name__)


def relax_and_fix(problem: Problem, absolute_gap: float, solver: Solver, deadline: Deadline) -> Array | None:
    """The highest priority goes first. A stage with no solution is merged with the one before."""
    priorities = np.unique(problem.priority[problem.integer])[::-1].tolist()
    fixed_so_far, x = [problem], None
    while priorities and deadline.left:
        last = fixed_so_far[-1]
        stage = replace(last, integer=last.integer & (last.priority >= priorities[0]))
        seconds = deadline.left * (tuning.STAGE_TIME if len(priorities) > 1 else 1)
        nodes = tuning.STAGE_NODES * len(fixed_so_far)
        effort = Effort(
            seconds,
            0,
            tuning.STAGE_GAPS * absolute_gap,
            nodes,
            short_run=True,
            until=deadline,
        )
        result = solver.solve(stage, effort)
        log.debug("relax-and-fix: stage of priority %g, bound %.8g", priorities[0], result.bound)
        if (x := result.x) is not None:
            columns = np.flatnonzero(stage.integer)
            fixed_so_far.append(last.fixing(columns, x[columns].round()))
            priorities.pop(0)
        elif len(fixed_so_far) > 1:
            fixed_so_far.pop()
        else:
            return None
    return None if priorities else x
