"""Finds the best plan: the least miss of each rank of soft limits in turn, and then the least cost."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ehms.core.problem import Problem
from ehms.core.wish import Rank
from ehms.errors import NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.dive import Diver
from ehms.planning.solvers import Effort, Solver
from ehms.series.grid import Array

# Misses are weighed as shares of their limit's size.
_NO_MISS = 1e-8
# A plan that may miss this much more than it must is not worth sending.
_DOUBTFUL_MISS = 0.02


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float

    def at(self, value: float) -> float:
        return max(self.relative * abs(value), self.absolute)


_LIMITS = Tolerance(1e-3, _NO_MISS)
# Aids to steering, which the next plan revises anyway.
_AIDS = {Rank.MARGIN: Tolerance(0.05, 1e-3), Rank.OUTLOOK: Tolerance(0.01, _NO_MISS)}


@dataclass(frozen=True, eq=False)
class Found:
    problem: Problem
    """As last solved: with the misses held at their least."""
    x: Array | None
    bound: float

    @property
    def objective(self) -> float:
        return np.inf if self.x is None else self.problem.objective(self.x)

    def within(self, tolerance: Tolerance) -> bool:
        return self.x is not None and self.objective - self.bound <= tolerance.at(self.objective)

    def or_better(self, x: Array | None, bound: float = -np.inf) -> "Found":
        better = x is not None and self.problem.objective(x) < self.objective - 1e-9
        return Found(self.problem, x if better else self.x, max(self.bound, bound))


@dataclass(frozen=True, eq=False)
class Search:
    solver: Solver
    previous: Array
    """Per column, its value in the plan in force; NaN if it has none."""
    steps: Array
    """Per column that has such a value, its step."""

    def run(self, problem: Problem, tiers: dict[Rank, Array], gap: float, deadline: Deadline) -> Found:
        cost, tolerance = problem, Tolerance(gap, 1e-6)
        ranks = [rank for rank, weights in tiers.items() if weights.any()]

        def goal(level: int, held: Problem) -> tuple[Problem, Tolerance]:
            if level == len(ranks):
                return held, tolerance
            return held.minimising(tiers[ranks[level]]), _AIDS.get(ranks[level], _LIMITS)

        # Most often nothing need be missed, or only the lowest ranks: start as far down as a dive succeeds.
        for first in reversed(range(len(ranks) + 1)):
            held = _without(cost, sum((tiers[rank] for rank in ranks[:first]), np.zeros_like(cost.cost)))
            found = self._dive(*goal(first, held), None, deadline.share(0.5))
            if found.x is not None:
                break
        for level in range(first, len(ranks) + 1):
            aim, near = goal(level, held)
            budget = deadline.share(1 if level == len(ranks) else 0.5)
            if level > first:
                found = self._dive(aim, near, found.x, budget)
            found = self._prove(found, near, budget)
            if found.x is None:
                raise NoResultError(_no_plan(found.bound))
            if level < len(ranks):
                held = _holding(held, ranks[level], tiers[ranks[level]], found)
        return found

    def _dive(self, problem: Problem, tolerance: Tolerance, start: Array | None, deadline: Deadline) -> Found:
        diver = Diver(problem, self.solver, deadline)
        if (root := diver.root) is None:
            return Found(problem, start, -np.inf)
        found, room = Found(problem, None, root.objective), tolerance.at(root.objective)
        for kept in self._parts_to_keep(diver.columns):
            node = diver.fix(root, kept, self.previous[diver.columns[kept]]) if len(kept) else root
            if node is not None and node.objective <= root.objective + room:
                dived = diver.dive(node, room / 100)
                found = found.or_better(dived.x if dived else None)
            if found.within(tolerance):
                break
        return found.or_better(start)

    def _parts_to_keep(self, columns: Array) -> Iterator[Array]:
        """Ever less of the plan in force. It is kept while as good as any other, so plans do not flap."""
        known = np.flatnonzero(~np.isnan(self.previous[columns]))
        if len(known):
            steps = self.steps[columns[known]]
            for share in (1, 3 / 4, 1 / 4, 1 / 16):
                yield known[steps <= share * steps.max()]
        yield known[:0]

    def _prove(self, found: Found, tolerance: Tolerance, deadline: Deadline) -> Found:
        """Let the solver close the gap."""
        if found.within(tolerance) or not deadline.left:
            return found
        effort = Effort(deadline.left, tolerance.relative, tolerance.absolute, start=found.x)
        result = self.solver.solve(found.problem, effort)
        # A solver that finds no solution where one is known has met a rounding error, and proven nothing.
        bound = -np.inf if found.x is not None and result.bound == np.inf else result.bound
        proven = found.or_better(None, bound)
        return proven if proven.within(tolerance) else proven.or_better(result.x)


def _without(problem: Problem, weights: Array) -> Problem:
    columns = np.flatnonzero(weights)
    return problem.fixing(columns, np.zeros(len(columns)))


def _holding(problem: Problem, rank: Rank, weights: Array, found: Found) -> Problem:
    """The problem with one rank's miss kept at the least that was found."""
    if found.objective <= _NO_MISS:
        return _without(problem, weights)
    if (
        rank not in _AIDS
        and not found.within(_LIMITS)
        and found.objective - max(found.bound, 0) > _DOUBTFUL_MISS
    ):
        raise NoResultError(f"the time limit passed before a plan was found that does its best for '{rank}'")
    # Scaled up, so that the solver's tolerance on this row leaves nothing to trade for money.
    return problem.with_rows(
        weights[None, :] / weights.max(), -np.inf, (found.objective + 1e-10) / weights.max()
    )


def _no_plan(bound: float) -> str:
    if bound == np.inf:
        return "the site's hard rules contradict each other"
    return "the time limit passed before a plan was found"
