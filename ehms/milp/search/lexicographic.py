"""Lexicographic optimisation: minimises each rank's shortfall in turn, and then the cost.

Each rank is held at its least shortfall while the later objectives are minimised, so no saving can buy a
shortfall. Every search enters here.
"""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ehms.domain.soft_constraint import Rank, Tier
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import is_small, log_failure, start_beside
from ehms.milp.search.first_solution import FirstSolution
from ehms.milp.search.improvement import Improvement
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lns.adaptive import polish
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array

log = logging.getLogger(__name__)

# These ranks only steer the plan, and the next plan revises them, so their optimum need not be proven.
_ADVISORY = (Rank.MARGIN, Rank.OUTLOOK)


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    """With the shortfalls of all ranks held at their least."""
    x: Array
    bound: float
    root_bound: float
    """The bound from the LP relaxation alone."""
    unproven: tuple[str, ...]
    """The ranks whose shortfall is the least that was found in the time, and may not be the least of all."""

    @property
    def objective(self) -> float:
        return self.problem.objective(self.x)


def lexicographic_search(
    heuristic: PrimalHeuristic,
    problem: Problem,
    weights: dict[Tier, Array],
    tolerance: Tolerance,
    deadline: Deadline,
) -> Solution:
    """`weights` is each tier's objective, most important first. Raises NoResultError if nothing is found."""
    search, deadline = _Search(heuristic, problem, weights), deadline.share(1)
    try:
        best = search.run(tolerance, deadline)
    finally:
        deadline.end()
        search.second_core.shutdown(wait=False)  # the solver may take a moment to notice
    assert best.x is not None
    return Solution(best.problem, best.x, best.bound, best.root_bound, tuple(dict.fromkeys(search.unproven)))


class _Search:
    def __init__(self, heuristic: PrimalHeuristic, problem: Problem, weights: dict[Tier, Array]) -> None:
        self.heuristic, self.solver, self.problem = heuristic, heuristic.solver, problem
        self.weights = {tier: row for tier, row in weights.items() if row.any()}
        self.all_slacks = sum(self.weights.values(), np.zeros_like(problem.cost))
        self.second_core, self.budget = ThreadPoolExecutor(1), Deadline(heuristic.time_budget)
        self.unproven: list[Rank] = []

    def run(self, tolerance: Tolerance, deadline: Deadline) -> Incumbent:
        # Most plans have no shortfall, so that is tried first. The solver keeps trying on the second core.
        log.debug("minimising %s, with no shortfall", "cost")
        best = without = Incumbent(_forbidding(self.problem, self.all_slacks), tolerance, deadline)
        first = FirstSolution(self.heuristic, self.problem, list(self.weights.values()), best, deadline)
        diving = self._start(best, first)
        if best.x is None:
            log.debug("minimising %s, as one weighted sum", "the shortfalls and the cost")
            best = self._after_shortfalls(best, first.find(), deadline)
        first.close()
        improvement = Improvement(best, self.heuristic)
        if best is without:
            improvement.run(diving)
        improvement.run(self._budget(best))
        best.close()
        return best

    def _start(self, best: Incumbent, first: FirstSolution) -> Deadline:
        """Starts the dive and the solver. Returns for how long a dive on the second core is waited for."""
        diving = best.deadline.within(tuning.ROUTE_DIVE_BUDGETS * self.heuristic.time_budget)
        if self.problem.has_routes and not (self.heuristic.is_replan or is_small(self.problem)):
            # A route's LP takes seconds, in which the first core can improve a list schedule.
            dive = self.second_core.submit(self.heuristic.dive_through_routes, best, diving.end)
            dive.add_done_callback(lambda _: diving.end())
            dive.add_done_callback(log_failure)
            start_beside(best, self.solver, self.second_core, self.heuristic.time_budget)
        else:
            until, is_urgent = best.deadline.share(tuning.FIRST_DIVE_TIME), self.heuristic.due.left < np.inf
            # A route's list schedule is far dearer than its dive, so that is worth waiting for.
            if is_urgent and not (self.problem.has_routes or is_small(self.problem)):
                first.construct_beside(self.second_core, until)
            start_beside(best, self.solver, self.second_core, self.heuristic.time_budget)
            self.heuristic.dive(best, until)
            diving.end()
        return diving

    def _begin(self, problem: Problem, tolerance: Tolerance, deadline: Deadline) -> Incumbent:
        incumbent = Incumbent(problem, tolerance, deadline)
        start_beside(incumbent, self.solver, self.second_core, self.heuristic.time_budget)
        return incumbent

    def _take(self, incumbent: Incumbent, x: Array) -> None:
        """Go on from the solution of another objective."""
        incumbent.offer("the solution so far", x)
        polish(incumbent, x, self.solver)

    def _budget(self, incumbent: Incumbent) -> Deadline:
        return incumbent.deadline.within(
            max(self.budget.left, tuning.LEAST_BUDGET * self.heuristic.time_budget)
        )

    def _after_shortfalls(self, without: Incumbent, x: Array, deadline: Deadline) -> Incumbent:
        """Minimises each rank's shortfall, unless a solution `without` any turns up, and begins on cost."""
        held, meanwhile = self.problem, deadline.share(1)
        without.on_solution = meanwhile.end
        for (rank, _), weights in self.weights.items():
            if weights @ x > tuning.ZERO_SHORTFALL and without.x is None:
                log.debug("minimising %s, with the higher ranks held at their least", rank)
                until = meanwhile.share(tuning.RANK_TIME)
                if rank in _ADVISORY or _is_near(weights, x, without.relaxed):
                    until.shorten(self.heuristic.due.left)
                least = self._begin(held.minimising(weights), _tolerance_of(rank), until)
                least.relaxed = without.relaxed
                x = self._least_shortfall(rank, least, x)
            held = _holding(held, weights, x)
        log.debug("minimising %s, with each rank held at its least", "cost")
        if _has_none(self.all_slacks, x):
            self._take(without, x)
        if without.x is not None:
            self.unproven = []
            return without
        without.close()
        best = self._begin(held, without.tolerance, deadline)
        best.relaxed = without.relaxed
        self._take(best, x)
        until = best.deadline.share(tuning.LATER_DIVE_TIME)
        if self.heuristic.is_near_relaxation(held, x, without.relaxed):
            until.shorten(self.heuristic.due.left)
        self.heuristic.dive(best, until)
        return best

    def _least_shortfall(self, rank: Rank, least: Incumbent, x: Array) -> Array:
        least.offer("the slacks' bounds", None, 0.0)
        self._take(least, x)
        self.heuristic.dive(least, least.deadline.share(tuning.LATER_DIVE_TIME))
        improvement = Improvement(least, self.heuristic)
        improvement.run(self._budget(least), tuning.STALL_SECONDS[1])
        if rank not in _ADVISORY and _is_in_doubt(least):
            stall = np.clip(tuning.STALL_BUDGETS * self.heuristic.time_budget, *tuning.STALL_SECONDS)
            improvement.run(least.deadline, stall)
        least.close()
        self.unproven += [] if least.is_proven or rank in _ADVISORY else [rank]
        assert least.x is not None
        return least.x


def _tolerance_of(rank: Rank) -> Tolerance:
    if rank == Rank.MARGIN:
        return Tolerance(tuning.MARGIN_GAP, tuning.MARGIN_ABSOLUTE_GAP)
    gap = tuning.TERMINAL_TARGET_GAP if rank == Rank.OUTLOOK else tuning.SHORTFALL_GAP
    return Tolerance(gap, tuning.ZERO_SHORTFALL)


def _forbidding(problem: Problem, weights: Array) -> Problem:
    """The problem with the slack variables that have a weight fixed at zero."""
    columns = np.flatnonzero(weights)
    return problem.fixing(columns, np.zeros(len(columns)))


def _has_none(weights: Array, x: Array) -> bool:
    """Whether each slack is zero in its own unit. Forbidding even a tiny shortfall can be infeasible."""
    return bool(x[weights > 0].max(initial=0) <= tuning.ZERO_SHORTFALL)


def _holding(problem: Problem, weights: Array, x: Array) -> Problem:
    """The problem with one rank's shortfall held at that of `x`."""
    if _has_none(weights, x):
        return _forbidding(problem, weights)
    # The row is scaled up, so that the solver's tolerance on it leaves nothing to trade for money.
    most = weights @ x + tuning.HELD_SHORTFALL_SLACK
    return problem.with_rows(weights[None, :] / weights.max(), -np.inf, most / weights.max())


def _is_near(weights: Array, x: Array, relaxed: Array | None) -> bool:
    """Whether a shortfall is hardly more than that of the LP relaxation."""
    return relaxed is not None and bool(weights @ x <= (1 + tuning.NEAR_SHORTFALL) * (weights @ relaxed))


def _is_in_doubt(incumbent: Incumbent) -> bool:
    """Whether the shortfall might be avoidable, or clearly smaller. That overrides the time budget."""
    return (
        incumbent.bound <= tuning.ZERO_SHORTFALL
        or incumbent.objective - incumbent.bound > tuning.RETRY_ABOVE_SHORTFALL_GAP
    )
