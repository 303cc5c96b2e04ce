"""Finds a first solution where a dive has found none without shortfalls, or would take too long.

All shortfalls are allowed here, at prices that rise with their rank. Nearly any rounding is then feasible,
and the plan is still cheap. The ranks are put in their strict order afterwards.
"""

from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np

from ehms.errors import CONTRADICTION, NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound, is_small, log_failure
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array


class FirstSolution:
    def __init__(
        self,
        heuristic: PrimalHeuristic,
        problem: Problem,
        ranks: list[Array],
        without: Incumbent,
        deadline: Deadline,
    ) -> None:
        """`without` is the search for a solution without shortfalls, which goes on meanwhile."""
        self.heuristic, self.problem, self.without = heuristic, problem, without
        self.penalty = np.zeros_like(problem.cost)
        for weights in ranks:
            self.penalty = tuning.RANK_RATIO * (self.penalty + weights)
        weighted = replace(problem, cost=problem.cost + heuristic.money * self.penalty)
        self.first = Incumbent(weighted, without.tolerance, deadline)
        self._beside: Future[None] | None = None

    def construct_beside(self, second_core: Executor, dive: Deadline) -> None:
        """For an urgent plan. If the construction is cheap, the `dive` ends when the plan is due."""
        head_start, first = dive.within(tuning.HEAD_START_SECONDS), self.first

        def run() -> None:
            head_start.wait()
            if self.without.x is None:
                self.heuristic.construct(first, None, first.deadline.share(tuning.CONSTRUCTION_TIME))
            if first.x is not None and self.heuristic.is_near_relaxation(
                self.problem, first.x, first.relaxed
            ):
                dive.shorten(self.heuristic.due.left)

        self._beside = second_core.submit(run)
        self._beside.add_done_callback(log_failure)

    def find(self) -> Array:
        first, without, heuristic = self.first, self.without, self.heuristic
        first.relaxed = without.relaxed if first.relaxed is None else first.relaxed
        if is_small(self.problem):
            replace(heuristic, time_budget=0.0).dive(first, first.deadline.share(tuning.FIRST_DIVE_TIME))
        else:
            self._construct()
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

    def close(self) -> None:
        """Frees the second core for the solver."""
        self.first.close()

    @property
    def _is_done(self) -> bool:
        has_none = self.first.x is not None and self.penalty @ self.first.x <= tuning.ZERO_SHORTFALL
        return bool(has_none or self.without.x is not None)

    def _construct(self) -> None:
        first, heuristic, problem = self.first, self.heuristic, self.problem
        until = first.deadline.share(tuning.CONSTRUCTION_TIME)
        if heuristic.is_replan and not self._is_done:
            heuristic.construct(first, heuristic.previous, until)
        # The search for each rank's least shortfall repairs the previous plan, and so changes it less.
        is_repaired = heuristic.suits_diving(problem) and heuristic.due.left == np.inf
        if self._beside and not self._is_done:
            self._beside.result()
        elif first.x is None or not (self._is_done or is_repaired):
            if problem.has_routes:
                heuristic.construct(first, heuristic.proposed(), until)
            # A list schedule does not know every rule of the plant, so it may be infeasible.
            if not problem.has_routes or (first.x is None and self.without.x is None):
                heuristic.construct(first, None, until)
        first.offer("branch and bound", self.without.x)
        if first.x is None and heuristic.may_rest:
            heuristic.rest(first)
        if not (self._is_done or heuristic.is_replan):
            self._remove_shortfalls()

    def _remove_shortfalls(self) -> None:
        first, heuristic = self.first, self.heuristic
        until = first.deadline.share(tuning.FIRST_DIVE_TIME).within(heuristic.time_budget)
        self.without.on_solution = until.end
        first.on_solution = lambda: until.end() if self._is_done else None
        LargeNeighbourhoodSearch(first, heuristic.steps, heuristic.solver).run(
            until, tuning.LNS_STALL_SECONDS
        )
