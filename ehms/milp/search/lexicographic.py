"""Lexicographic optimisation: minimises each rank's shortfall in turn, and then the cost.

Each rank is held at its least shortfall while the later objectives are minimised, so no saving can buy a
shortfall. Every search enters here.
"""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from ehms.domain.soft_constraint import Rank
from ehms.errors import CONTRADICTION, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound, start_beside
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lns import LargeNeighbourhoodSearch, polish
from ehms.milp.search.peaks import lower_peaks, raised_peaks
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
    weights: dict[Rank, Array],
    tolerance: Tolerance,
    deadline: Deadline,
) -> Solution:
    """`weights` is each rank's objective, most important first. Raises NoResultError if nothing is found."""
    search, deadline = _Search(heuristic, problem, weights), deadline.share(1)
    try:
        best = search.run(tolerance, deadline)
    finally:
        deadline.end()
        search.second_core.shutdown(wait=False)  # the solver may take a moment to notice
    assert best.x is not None
    return Solution(best.problem, best.x, best.bound, best.root_bound, tuple(search.unproven))


class _Search:
    def __init__(self, heuristic: PrimalHeuristic, problem: Problem, weights: dict[Rank, Array]) -> None:
        self.heuristic, self.solver, self.problem = heuristic, heuristic.solver, problem
        self.weights = {rank: row for rank, row in weights.items() if row.any()}
        self.all_slacks = sum(self.weights.values(), np.zeros_like(problem.cost))
        self.second_core = ThreadPoolExecutor(1)
        self.unproven: list[Rank] = []
        self.is_small = problem.free_integers.sum() < tuning.SMALL_INTEGERS or bool(problem.polynomials)
        """Whether branch and bound alone does better than LNS."""

    def run(self, tolerance: Tolerance, deadline: Deadline) -> Incumbent:
        # Most plans have no shortfall, so that is tried first. The solver keeps trying on the second core.
        log.debug("minimising %s, with no shortfall", "cost")
        best = self._begin(_forbidding(self.problem, self.all_slacks), tolerance, deadline)
        # A list schedule takes no time, whereas a dive through a route may take all of it.
        is_dive_first = self.is_small or self.heuristic.is_replan or not self.problem.priority.any()
        until = self._dive(best, tuning.FIRST_DIVE_TIME) if is_dive_first else best.deadline
        if best.x is None:
            log.debug("minimising %s, as one weighted sum", "the shortfalls and the cost")
            x = self._any_solution(best, tolerance, deadline)
            if self.all_slacks @ x > tuning.ZERO_SHORTFALL and not is_dive_first:
                is_dive_first, until = True, self._dive(best, tuning.LATER_DIVE_TIME)
            meanwhile = deadline.share(1)
            best.on_solution = meanwhile.end
            held, x = self._least_shortfalls(x, meanwhile) if best.x is None else (self.problem, x)
            log.debug("minimising %s, with each rank held at its least", "cost")
            if self.all_slacks @ x <= tuning.ZERO_SHORTFALL:
                best.offer("the solution so far", x)
                polish(best, x, self.solver) if not self.problem.polynomials else None
            if best.x is None:
                best.close()
                best, is_dive_first = self._begin(held, tolerance, deadline, x), False
            else:
                self.unproven = []
            until = best.deadline.within(self.heuristic.time_budget)
            if not is_dive_first:
                self._dive(best, tuning.FIRST_DIVE_TIME)
        self._improve(best, until)
        best.close()
        return best

    def _dive(self, incumbent: Incumbent, share: float) -> Deadline:
        return self.heuristic.dive(incumbent, incumbent.deadline.share(share))

    def _begin(
        self, problem: Problem, tolerance: Tolerance, deadline: Deadline, x: Array | None = None
    ) -> Incumbent:
        incumbent = Incumbent(problem, tolerance, deadline)
        if x is not None:
            incumbent.offer("the solution so far", x)
            if not problem.polynomials:
                polish(incumbent, x, self.solver)
        if self.solver.IS_CONCURRENT and not self.is_small:
            start_beside(incumbent, self.solver, self.second_core)
        return incumbent

    def _improve(self, incumbent: Incumbent, until: Deadline, stall: float = np.inf) -> None:
        """It ends early after `stall` seconds without a better solution."""
        is_alone = self.is_small or not self.solver.IS_CONCURRENT
        share = until.share(tuning.LNS_TIME).within(tuning.STALL_SECONDS) if is_alone else until
        steps, seconds, lowering = (
            self.heuristic.steps,
            tuning.LNS_STALL_SECONDS,
            cycle(tuning.PEAK_LOWERINGS),
        )
        search = LargeNeighbourhoodSearch(incumbent, steps, self.solver)
        while not self.is_small and share.left and time.monotonic() < incumbent.improved + stall:
            search.run(share, min(seconds, stall))
            before = incumbent.objective
            if share.left and len(raised_peaks(incumbent, steps)):
                lower_peaks(incumbent, self.heuristic, next(lowering), share)
            seconds *= 1 if incumbent.objective < before else 2
            if not search.most:
                is_alone = True
                break
        if is_alone:
            branch_and_bound(incumbent, self.solver, until)

    def _least_shortfalls(self, x: Array, deadline: Deadline) -> tuple[Problem, Array]:
        """The problem with each rank held at the least shortfall that was found, and a solution of it."""
        held = self.problem
        for rank, weights in self.weights.items():
            if weights @ x > tuning.ZERO_SHORTFALL:
                log.debug("minimising %s, with the higher ranks held at their least", rank)
                least = self._begin(
                    held.minimising(weights), _tolerance_of(rank), deadline.share(tuning.RANK_TIME), x
                )
                least.offer("the slacks' bounds", None, 0.0)
                until = self._dive(least, tuning.LATER_DIVE_TIME)
                self._improve(least, until)
                if rank not in _ADVISORY and _is_in_doubt(least):
                    self._improve(least, least.deadline, tuning.STALL_SECONDS)
                least.close()
                assert least.x is not None
                x = least.x
                self.unproven += [] if least.is_proven or rank in _ADVISORY else [rank]
            held = _holding(held, weights, float(weights @ x))
        return held, x

    def _any_solution(self, best: Incumbent, tolerance: Tolerance, deadline: Deadline) -> Array:
        """With all shortfalls at a high price, nearly any rounding is feasible."""
        heuristic, cost = replace(self.heuristic, time_budget=0.0), self.problem.cost
        for level, weights in enumerate(reversed(self.weights.values()), 1):
            cost = cost + heuristic.money * tuning.RANK_RATIO**level * weights
        first = Incumbent(replace(self.problem, cost=cost), tolerance, deadline)
        first.relaxed, until = best.relaxed, first.deadline.share(tuning.CONSTRUCTION_TIME)
        has_routes = self.problem.priority.any()

        def is_lacking() -> bool:
            return best.x is None and (
                first.x is None or float(self.all_slacks @ first.x) > tuning.ZERO_SHORTFALL
            )

        if self.is_small or (heuristic.is_replan and heuristic.suits_diving(self.problem)):
            heuristic.dive(first, until.share(tuning.FIRST_DIVE_TIME))
        elif heuristic.is_replan:
            heuristic.construct(first, heuristic.previous, until)
        if not self.is_small and is_lacking() and not (first.x is not None and best.bound == np.inf):
            heuristic.construct(first, heuristic.proposed() if has_routes else None, until)
            best.relaxed = first.relaxed if best.relaxed is None else best.relaxed
        if first.relaxed is not None and self.all_slacks @ first.relaxed <= tuning.ZERO_SHORTFALL:
            best.offer("the LP relaxation", None, min(first.bound, first.root_bound))
        first.offer("branch and bound", best.x)
        if first.x is None and not self.is_small:
            heuristic.rest(first)
        if not self.is_small and is_lacking():
            until = first.deadline.share(tuning.FIRST_DIVE_TIME).within(self.heuristic.time_budget)
            best.on_solution, first.on_solution = until.end, lambda: None if is_lacking() else until.end()
            LargeNeighbourhoodSearch(first, heuristic.steps, self.solver).run(
                until, 2 * tuning.LNS_STALL_SECONDS
            )
        if first.x is None:
            first.on_solution = first.deadline.end
            branch_and_bound(first, self.solver, first.deadline)
        if first.x is None:
            is_infeasible = first.bound == np.inf
            raise NoResultError(
                CONTRADICTION if is_infeasible else "the time limit passed before a plan was found"
            )
        return first.x


def _tolerance_of(rank: Rank) -> Tolerance:
    if rank == Rank.MARGIN:
        return Tolerance(tuning.MARGIN_GAP, tuning.MARGIN_ABSOLUTE_GAP)
    gap = tuning.TERMINAL_TARGET_GAP if rank == Rank.OUTLOOK else tuning.SHORTFALL_GAP
    return Tolerance(gap, tuning.ZERO_SHORTFALL)


def _forbidding(problem: Problem, weights: Array) -> Problem:
    """The problem with the slack variables that have a weight fixed at zero."""
    columns = np.flatnonzero(weights)
    return problem.fixing(columns, np.zeros(len(columns)))


def _holding(problem: Problem, weights: Array, shortfall: float) -> Problem:
    """The problem with one rank's shortfall held at the least that was found."""
    if shortfall <= tuning.ZERO_SHORTFALL:
        return _forbidding(problem, weights)
    # The row is scaled up, so that the solver's tolerance on it leaves nothing to trade for money.
    most = shortfall + tuning.HELD_SHORTFALL_SLACK
    return problem.with_rows(weights[None, :] / weights.max(), -np.inf, most / weights.max())


def _is_in_doubt(incumbent: Incumbent) -> bool:
    """Whether the shortfall might be avoidable, or clearly smaller. That overrides the time budget."""
    return (
        incumbent.bound <= tuning.ZERO_SHORTFALL
        or incumbent.objective - incumbent.bound > tuning.RETRY_ABOVE_SHORTFALL_GAP
    )
