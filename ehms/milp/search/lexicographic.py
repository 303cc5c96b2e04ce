"""Finds the best plan: the least miss of each rank of soft limits in turn, and then the least cost."""

from dataclasses import replace

import numpy as np

from ehms.domain.soft_constraint import Rank
from ehms.errors import CONTRADICTION, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search.branch_and_bound import branch_and_bound
from ehms.milp.search.decomposition import is_large
from ehms.milp.search.improvement import improve
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array

# Misses are weighed as shares of their limit's size.
_NO_MISS = 1e-8
# A plan that may miss this much more than it must is not worth sending.
_DOUBTFUL_MISS = 0.02
_WHOLE_SECONDS = 2.0
_LIMITS = Tolerance(1e-3, _NO_MISS)
# Aids to steering, which the next plan revises anyway.
_AIDS = {Rank.MARGIN: Tolerance(0.05, 1e-3), Rank.OUTLOOK: Tolerance(0.01, _NO_MISS)}


def lexicographic_search(
    heuristic: PrimalHeuristic,
    problem: Problem,
    tiers: dict[Rank, Array],
    tolerance: Tolerance,
    deadline: Deadline,
) -> Incumbent:
    """`tiers` weigh the misses of each rank, most important first. Raises if it finds nothing."""
    ranks = [rank for rank, weights in tiers.items() if weights.any()]

    def goal(level: int, held: Problem) -> tuple[Problem, Tolerance]:
        if level == len(ranks):
            return held, tolerance
        return held.minimising(tiers[ranks[level]]), _AIDS.get(ranks[level], _LIMITS)

    # Most often nothing need be missed, or only the lowest ranks: start as far down as a dive succeeds.
    for first in reversed(range(len(ranks) + 1)):
        held = _without(problem, sum((tiers[rank] for rank in ranks[:first]), np.zeros_like(problem.cost)))
        holds_an_aid = any(rank in _AIDS for rank in ranks[:first])
        incumbent, until = replace(heuristic, may_give_up=holds_an_aid).start(*goal(first, held), deadline)
        if incumbent.x is not None:
            break
    for level in range(first, len(ranks) + 1):
        (aim, enough), budget = goal(level, held), deadline.share(1 if level == len(ranks) else 0.5)
        if level > first:
            fresh, until = (
                (Incumbent(aim, None, -np.inf), budget)
                if aim.polynomials
                else heuristic.start(aim, enough, budget)
            )
            incumbent = fresh.or_better(incumbent.x)
        incumbent = improve(
            incumbent, heuristic, enough, budget if incumbent.x is None else budget.within(until.left)
        )
        if level < len(ranks) and ranks[level] not in _AIDS and _is_in_doubt(incumbent):
            incumbent = improve(incumbent, heuristic, enough, budget)
            if is_large(aim):
                incumbent = branch_and_bound(
                    incumbent, enough, heuristic.solver, budget.within(_WHOLE_SECONDS), None
                )
        if incumbent.x is None:
            raise NoResultError(_no_plan(incumbent.bound))
        if level < len(ranks):
            held = _holding(held, ranks[level], tiers[ranks[level]], incumbent)
    return incumbent


def _without(problem: Problem, weights: Array) -> Problem:
    columns = np.flatnonzero(weights)
    return problem.fixing(columns, np.zeros(len(columns)))


def _holding(problem: Problem, rank: Rank, weights: Array, incumbent: Incumbent) -> Problem:
    """The problem with one rank's miss kept at the least that was found."""
    if incumbent.objective <= _NO_MISS:
        return _without(problem, weights)
    if (
        rank not in _AIDS
        and not is_large(problem)  # its bound is too loose to judge by
        and not incumbent.within(_LIMITS)
        and incumbent.objective - max(incumbent.bound, 0) > _DOUBTFUL_MISS
    ):
        raise NoResultError(f"the time limit passed before a plan was found that does its best for '{rank}'")
    # Scaled up, so that the solver's tolerance on this row leaves nothing to trade for money.
    return problem.with_rows(
        weights[None, :] / weights.max(), -np.inf, (incumbent.objective + 1e-10) / weights.max()
    )


def _is_in_doubt(incumbent: Incumbent) -> bool:
    """Whether the limit might be kept after all, or missed by clearly less. That is worth any time."""
    return incumbent.objective > _NO_MISS and (
        incumbent.bound <= _NO_MISS or incumbent.objective - incumbent.bound > _DOUBTFUL_MISS / 4
    )


def _no_plan(bound: float) -> str:
    if bound == np.inf:
        return CONTRADICTION
    return "the time limit passed before a plan was found"
