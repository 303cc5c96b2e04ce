"""Lexicographic optimisation: minimises each rank's shortfall in turn, and then the cost.

Each rank is held at its least shortfall while the later objectives are minimised, so no saving can buy a
shortfall. Every search enters here.
"""

import logging
from dataclasses import replace

import numpy as np

from ehms.domain.soft_constraint import Rank
from ehms.errors import CONTRADICTION, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound
from ehms.milp.search.decomposition import is_large
from ehms.milp.search.improvement import improve
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array

log = logging.getLogger(__name__)

# These ranks only steer the plan, and the next plan revises them, so their optimum need not be proven.
_ADVISORY = (Rank.MARGIN, Rank.OUTLOOK)


def lexicographic_search(
    heuristic: PrimalHeuristic,
    problem: Problem,
    weights: dict[Rank, Array],
    tolerance: Tolerance,
    deadline: Deadline,
) -> Incumbent:
    """`weights` is each rank's objective, most important first. Raises NoResultError if nothing is found."""
    ranks = [rank for rank in weights if weights[rank].any()]

    def objective_at(level: int, held: Problem) -> tuple[Problem, Tolerance]:
        if level == len(ranks):
            return held, tolerance
        return held.minimising(weights[ranks[level]]), _tolerance_of(ranks[level])

    names = [*ranks, "cost"]
    # Most plans have no shortfall, or only in the lowest ranks. So forbid all shortfalls at first, and allow
    # them in one more rank each time that the heuristic finds nothing.
    for first in reversed(range(len(ranks) + 1)):
        log.debug("minimising %s, with no shortfall in a higher rank", names[first])
        held = _forbidding(
            problem, sum((weights[rank] for rank in ranks[:first]), np.zeros_like(problem.cost))
        )
        may_give_up = any(rank in _ADVISORY for rank in ranks[:first])
        incumbent, until = replace(heuristic, may_give_up=may_give_up).start(
            *objective_at(first, held), deadline
        )
        if incumbent.x is not None:
            break
    unproven: list[Rank] = []
    for level in range(first, len(ranks) + 1):
        current, enough = objective_at(level, held)
        budget = deadline.share(1 if level == len(ranks) else tuning.RANK_TIME)
        if level > first:
            log.debug("minimising %s, with the higher ranks held at their least", names[level])
            if current.polynomials:
                fresh, until = Incumbent(current, None, -np.inf), budget
            else:
                fresh, until = heuristic.start(current, enough, budget)
            incumbent = fresh.or_better(incumbent.x)
        incumbent = improve(
            incumbent, heuristic, enough, budget if incumbent.x is None else budget.within(until.left)
        )
        if level < len(ranks) and ranks[level] not in _ADVISORY and _is_in_doubt(incumbent):
            incumbent = improve(incumbent, heuristic, enough, budget)
            if is_large(current):
                short = budget.within(tuning.UNDECOMPOSED_SECONDS)
                incumbent = branch_and_bound(incumbent, enough, heuristic.solver, short, None)
        if incumbent.x is None:
            is_infeasible = incumbent.bound == np.inf
            raise NoResultError(
                CONTRADICTION if is_infeasible else "the time limit passed before a plan was found"
            )
        if level < len(ranks):
            held = _holding(held, weights[ranks[level]], incumbent)
            is_least = incumbent.objective <= tuning.ZERO_SHORTFALL or incumbent.within(enough)
            unproven += [] if is_least or ranks[level] in _ADVISORY else [ranks[level]]
    return replace(incumbent, unproven=tuple(unproven))


def _tolerance_of(rank: Rank) -> Tolerance:
    if rank == Rank.MARGIN:
        return Tolerance(tuning.MARGIN_GAP, tuning.MARGIN_ABSOLUTE_GAP)
    gap = tuning.TERMINAL_TARGET_GAP if rank == Rank.OUTLOOK else tuning.SHORTFALL_GAP
    return Tolerance(gap, tuning.ZERO_SHORTFALL)


def _forbidding(problem: Problem, weights: Array) -> Problem:
    """The problem with the slack variables that have a weight fixed at zero."""
    columns = np.flatnonzero(weights)
    return problem.fixing(columns, np.zeros(len(columns)))


def _holding(problem: Problem, weights: Array, incumbent: Incumbent) -> Problem:
    """The problem with one rank's shortfall held at the least that was found."""
    if incumbent.objective <= tuning.ZERO_SHORTFALL:
        return _forbidding(problem, weights)
    # The row is scaled up, so that the solver's tolerance on it leaves nothing to trade for money.
    most = incumbent.objective + tuning.HELD_SHORTFALL_SLACK
    return problem.with_rows(weights[None, :] / weights.max(), -np.inf, most / weights.max())


def _is_in_doubt(incumbent: Incumbent) -> bool:
    """Whether the shortfall might be avoidable, or clearly smaller. That overrides the time budget."""
    return incumbent.objective > tuning.ZERO_SHORTFALL and (
        incumbent.bound <= tuning.ZERO_SHORTFALL
        or incumbent.objective - incumbent.bound > tuning.RETRY_ABOVE_SHORTFALL_GAP
    )
