"""Branch and bound: the solver gets the whole problem, on the second core, for as long as the search lasts.

It is the only method that raises the bound above the LP relaxation's. It trades solutions with the heuristics
on the first core, so the search does about as well as the solver alone even where they all fail.
"""

import logging
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.solvers import Effort, Solver

log = logging.getLogger(__name__)


def is_small(problem: Problem) -> bool:
    """Whether the solver does best alone. No heuristic can handle polynomials, so they count too."""
    return bool(problem.free_integers.sum() < tuning.SMALL_INTEGERS or problem.polynomials)


def branch_and_bound(incumbent: Incumbent, solver: Solver, deadline: Deadline) -> None:
    if not (deadline.left and incumbent.deadline.left):
        return
    tolerance = incumbent.tolerance
    effort = Effort(
        deadline.left,
        tolerance.relative,
        tolerance.at(0 if incumbent.x is None else incumbent.objective),
        start=incumbent.x,
        until=deadline,
        exchange=incumbent,
    )
    result = solver.solve(incumbent.problem, effort)
    incumbent.offer("branch and bound", result.x, result.bound)


def decompose(incumbent: Incumbent, solver: Solver, deadline: Deadline) -> None:
    """Solves with the integers of a priority below 0 relaxed, which gives a bound, and then for those alone.

    Many orders of the same batches fill a unit's hours equally well, and branching on them settles nothing.
    """
    problem, tolerance = incumbent.problem, incumbent.tolerance
    master = replace(problem, integer=problem.integer & (problem.priority >= 0))
    if (master.free_integers == problem.free_integers).all():
        return
    until = deadline.share(tuning.MASTER_TIME)
    result = solver.solve(
        master, Effort(until.left, tolerance.relative, tolerance.at(0), short_run=True, until=until)
    )
    incumbent.offer("the master problem", None, result.bound)
    if result.x is not None and deadline.left:
        rest = problem.fixing_integers(np.where(master.integer, result.x.round(), np.nan))
        effort = Effort(deadline.left, tolerance.relative * tuning.STAGE_GAPS, short_run=True, until=deadline)
        incumbent.offer("decomposition", solver.solve(rest, effort).x)


def log_failure(work: Future[None]) -> None:
    """Nobody waits for the second core, so its error would otherwise go unseen."""
    if error := work.exception():
        log.error("the search on the second core failed", exc_info=error)


def start_beside(incumbent: Incumbent, solver: Solver, second_core: Executor, time_budget: float) -> None:
    """Starts the solver on the second core, after a moment in which the heuristics often close the gap."""
    head_start = incumbent.deadline.within(tuning.HEAD_START_SECONDS)

    def run() -> None:
        head_start.wait()
        try:
            decompose(incumbent, solver, incumbent.deadline.within(tuning.DECOMPOSITION_BUDGET * time_budget))
            branch_and_bound(incumbent, solver, incumbent.deadline)
        finally:
            incumbent.deadline.end()

    problem = incumbent.problem
    if solver.IS_CONCURRENT and not is_small(problem) and problem.rows.shape[0] <= tuning.SOLVER_MOST_ROWS:
        second_core.submit(run).add_done_callback(log_failure)
