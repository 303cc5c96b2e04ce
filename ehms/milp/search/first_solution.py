"""Finds a first solution where a dive has found none without shortfalls, or would take too long.

All shortfalls are allowed here, at prices that rise with their rank. Nearly any rounding is then feasible,
and the plan is still thrifty. The ranks are put in their strict order afterwards.
"""

from dataclasses import replace

import numpy as np

from ehms.errors import CONTRADICTION, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound, is_small
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array


def first_solution(
    heuristic: PrimalHeuristic, problem: Problem, ranks: list[Array], without: Incumbent, deadline: Deadline
) -> Array:
    """`without` is the search for a solution without shortfalls, which goes on meanwhile."""
    penalty = np.zeros_like(problem.cost)
    for weights in ranks:
        penalty = tuning.RANK_RATIO * (penalty + weights)
    first = Incumbent(
        replace(problem, cost=problem.cost + heuristic.money * penalty), without.tolerance, deadline
    )
    first.relaxed = without.relaxed

    def is_done() -> bool:
        has_none = first.x is not None and penalty @ first.x <= tuning.ZERO_SHORTFALL
        return bool(has_none or without.x is not None)

    if is_small(problem):
        replace(heuristic, time_budget=0.0).dive(first, tuning.FIRST_DIVE_TIME)
    else:
        until = first.deadline.share(tuning.CONSTRUCTION_TIME)
        if heuristic.is_replan:
            heuristic.construct(first, heuristic.previous, until)
        # The search for each rank's least shortfall repairs the previous plan, and so changes it less.
        if first.x is None or not (is_done() or heuristic.suits_diving(problem)):
            heuristic.construct(first, heuristic.proposed() if problem.priority.any() else None, until)
        first.offer("branch and bound", without.x)
        if first.x is None and heuristic.may_rest:
            heuristic.rest(first)
        if not (is_done() or heuristic.is_replan):
            until = first.deadline.share(tuning.FIRST_DIVE_TIME).within(heuristic.time_budget)
            without.on_solution, first.on_solution = until.end, lambda: until.end() if is_done() else None
            LargeNeighbourhoodSearch(first, heuristic.steps, heuristic.solver).run(
                until, tuning.LNS_STALL_SECONDS
            )
    if first.x is None:
        without.on_solution = first.on_solution = first.deadline.end
        branch_and_bound(first, heuristic.solver, first.deadline)
        first.offer("branch and bound", without.x)
    if first.x is None:
        raise NoResultError(
            CONTRADICTION if first.bound == np.inf else "the time limit passed before a plan was found"
        )
    if without.relaxed is None:
        without.relaxed = first.relaxed
    without.offer("the LP relaxation", None, first.bound)
    return first.x
