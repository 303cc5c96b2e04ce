"""Finds the best plan: the least miss of each rank of soft limits in turn, and then the least cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ehms.core.problem import Problem
from ehms.core.wish import Rank
from ehms.errors import CONTRADICTION, NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.dive import Diver, Node
from ehms.planning.found import Found, Tolerance
from ehms.planning.neighbourhood import improved
from ehms.planning.parts import Parts, is_large
from ehms.planning.repair import unaffected
from ehms.planning.solvers import Effort, Solver
from ehms.planning.staged import staged
from ehms.planning.sweep import swept
from ehms.series.grid import Array

# Misses are weighed as shares of their limit's size.
_NO_MISS = 1e-8
# A plan that may miss this much more than it must is not worth sending.
_DOUBTFUL_MISS = 0.02
# The solver gets nowhere on a whole problem in less than these seconds, plus the time of so many relaxations.
_WORTH_A_SOLVE, _RELAXATIONS = 0.05, 10
_FIRST_NODES = 500
# What rounding may lose at a time, in gaps. Shifts win most of it back; care comes if time is left.
_HASTES = (10, 1, 1 / 8)
# Of the time to improve a plan. Where one dive is poor the next is too, and neighbourhoods do better.
_FOR_DIVES = 0.5
# Of its share of the gap. Most parts lose far less, and the last solve wins some of it back.
_BEARABLE = 5
# In fewer seconds than this, the solver gets nowhere on a whole problem.
_LONG_RUN = 2.0


_LIMITS = Tolerance(1e-3, _NO_MISS)
# Aids to steering, which the next plan revises anyway.
_AIDS = {Rank.MARGIN: Tolerance(0.05, 1e-3), Rank.OUTLOOK: Tolerance(0.01, _NO_MISS)}


@dataclass(frozen=True, eq=False)
class _Goal:
    problem: Problem
    tolerance: Tolerance
    patience: float
    """The seconds that may go into improving on the first solution."""


@dataclass(frozen=True, eq=False)
class Search:
    solver: Solver
    previous: Array
    """Per column, its value in the plan in force; NaN if it has none."""
    steps: Array
    """Per column, its step; NaN if it has none."""
    patience: float = np.inf
    is_rough: bool = False
    """Whether `previous` is only a start to fall back on, of which nothing is worth keeping."""
    splits: bool = True
    haste: float = _HASTES[0]

    def run(
        self, problem: Problem, tiers: dict[Rank, Array], tolerance: Tolerance, deadline: Deadline
    ) -> Found:
        ranks = [rank for rank, weights in tiers.items() if weights.any()]

        def goal(level: int, held: Problem) -> _Goal:
            if level == len(ranks):
                return _Goal(held, tolerance, self.patience)
            rank = ranks[level]
            return _Goal(held.minimising(tiers[rank]), _AIDS.get(rank, _LIMITS), self.patience)

        # Most often nothing need be missed, or only the lowest ranks: start as far down as a dive succeeds.
        for first in reversed(range(len(ranks) + 1)):
            held = _without(
                problem, sum((tiers[rank] for rank in ranks[:first]), np.zeros_like(problem.cost))
            )
            found, until = self._dive(goal(first, held), None, deadline)
            if found.x is not None:
                break
        for level in range(first, len(ranks) + 1):
            aim, budget = goal(level, held), deadline.share(1 if level == len(ranks) else 0.5)
            if level > first:
                found, until = self._dive(aim, found.x, budget)
            found = self._prove(
                found, aim.tolerance, budget.within(until.left) if found.x is not None else budget
            )
            if level < len(ranks) and ranks[level] not in _AIDS and _is_in_doubt(found):
                found = self._prove(found, aim.tolerance, budget)
            if found.x is None:
                raise NoResultError(_no_plan(found.bound))
            if level < len(ranks):
                held = _holding(held, ranks[level], tiers[ranks[level]], found)
        return found

    def _dive(self, goal: _Goal, start: Array | None, deadline: Deadline) -> tuple[Found, Deadline]:
        """A first solution, and until when to improve on it."""
        problem, tolerance = goal.problem, goal.tolerance
        if problem.polynomials:
            return Found(
                problem, self._complete(problem, deadline) if start is None else start, -np.inf
            ), deadline
        if self.splits and is_large(problem):
            parts = Parts(problem, self.steps, self.solver, deadline)
            found = parts.solved(tolerance, partial(self._solve_part, deadline))
            return found.or_better(start), deadline.within(goal.patience)
        began, diver = deadline.left, Diver(problem, self.solver, deadline)
        if (root := diver.root) is None:
            return Found(problem, start, -np.inf), deadline
        found, room = (
            Found(problem, None, root.objective, root.objective, began - deadline.left),
            tolerance.at(root.objective),
        )
        priority = problem.priority[diver.columns]
        is_light = (diver.rounding != 0) | (priority < priority.max(initial=0))
        # However short the patience, the taps are set afresh once: that is quick, and gains much.
        obligatory = int(diver.rounding.any())
        solved: list[bool] = []
        until, in_vain = None, 0
        for attempt, kept in enumerate(self._parts_to_keep(diver, is_light, solved)):
            if found.x is not None and attempt > obligatory and until is None:
                until = deadline.within(goal.patience)
                diver.deadline = until.share(1 if self.is_rough else _FOR_DIVES)
            node = diver.fix(root, kept, self.previous[diver.columns[kept]]) if len(kept) else root
            if node is not None and node.objective < found.objective - room / 4:
                before, found = found, found.or_better(self._round_off(problem, diver, node, kept, room))
                in_vain += until is not None and found.x is before.x
            solved.append(found.x is not None)
            if found.within(tolerance) or in_vain > 1 or not diver.deadline.left:
                break
        return found.or_better(start), until or deadline.within(goal.patience)

    def _solve_part(self, deadline: Deadline, part: Problem, columns: Array, room: float) -> Array | None:
        bearable = Tolerance(0, _BEARABLE * room)
        search = Search(self.solver, self.previous[columns], self.steps[columns], 0.0, splits=False)
        found = search._dive(_Goal(part, bearable, 0.0), None, deadline)[0]
        # A bad dive would lift the peak for all the other parts too.
        seconds = deadline.left / 4 if found.x is None else min(self.patience / 10, deadline.left / 20)
        return search._solve(found, bearable, deadline.within(seconds), _FIRST_NODES).x

    def _round_off(
        self, problem: Problem, diver: Diver, node: Node, kept: Array, room: float
    ) -> Array | None:
        values = node.x[diver.columns]
        if np.ptp(problem.priority) and (np.abs(values - values.round()) > 1e-6).any():
            held = problem.fixing(diver.columns[kept], values[kept].round())
            if not problem.followers.size:
                return self._in_stages(held, diver, node, room)
            # Other kinds of asset share the lowest priority, and are too many for one stage.
            weighty = np.flatnonzero(problem.priority[diver.columns] > 0)
            x = staged(
                replace(held, integer=held.integer & (held.priority > 0)), room, self.solver, diver.deadline
            )
            node = (x is not None and diver.fix(node, weighty, x[diver.columns[weighty]].round())) or node
        steps = self.steps[diver.columns]
        # A whole total ties all steps together, and rounding them in any order then runs into a dead end.
        dived = None if np.isnan(steps).any() else diver.dive(node, room / 500, room)
        dived = dived or diver.dive(swept(diver, node, steps, room), room / 500, room)
        return dived.x if dived else None

    def _in_stages(self, problem: Problem, diver: Diver, node: Node, room: float) -> Array | None:
        """Rounding the weightiest integers mostly does in a few LPs what takes the solver many seconds."""
        weightiest = problem.priority[diver.columns] == problem.priority.max()
        if rounded := diver.to_nearest(node, weightiest, self.haste * room):
            columns = diver.columns[weightiest]
            x = staged(
                problem.fixing(columns, rounded.x[columns].round()),
                max(self.haste, 1) * room,
                self.solver,
                diver.deadline,
            )
            if x is not None:
                return x
        return staged(problem, room, self.solver, diver.deadline)

    def _complete(self, problem: Problem, deadline: Deadline) -> Array | None:
        """The earlier plan as a solution of a problem with polynomials, which no dive can solve."""
        known = ~np.isnan(self.previous)
        for kept in (known, known & problem.integer):
            held = problem.fixing(np.flatnonzero(kept), self.previous[kept])
            if (x := self.solver.solve(held, Effort(deadline.left / 2, gap=1e-3)).x) is not None:
                return x
        return None

    def _parts_to_keep(self, diver: Diver, is_light: Array, solved: list[bool]) -> Iterator[Array]:
        """Ever less of the plan in force. It is kept while as good as any other, so plans do not flap."""
        known, steps = ~np.isnan(self.previous[diver.columns]), self.steps[diver.columns]
        for share in (1, 15 / 16, 3 / 4, 1 / 4, 1 / 16) if known.any() else ():
            if share == 3 / 4 and not any(solved):
                stays = unaffected(diver.problem, self.previous, self.steps, self.solver, diver.deadline.left)
                if stays is not None:
                    yield np.flatnonzero(known & stays[diver.columns] & ~is_light)
            part = known & (steps <= share * steps[known].max())
            yield np.flatnonzero(part)
            if self.is_rough and any(solved):
                break
            if (part & is_light).any() and share in (1, 3 / 4):
                yield np.flatnonzero(part & ~is_light)
        yield np.flatnonzero(known)[:0]

    def _prove(self, found: Found, tolerance: Tolerance, deadline: Deadline) -> Found:
        """Close the gap: by a short run of the solver, then by neighbourhoods, and last by a long run."""
        if found.x is not None and is_large(found.problem):
            return Parts(found.problem, self.steps, self.solver, deadline).improved(found, tolerance)
        if found.x is None or (np.isnan(self.previous).all() and not found.problem.priority.any()):
            found = self._solve(found, tolerance, deadline.share(0.4), _FIRST_NODES)
        found = improved(
            found, self.steps, tolerance, self.solver, deadline.share(0.6 if deadline.left > _LONG_RUN else 1)
        )
        for haste in _HASTES[1:] if found.problem.priority.any() else ():
            if found.x is not None and not found.within(tolerance) and self._has_time(found, deadline):
                afresh = replace(self, previous=self.previous + np.nan, haste=haste)
                other = afresh._dive(_Goal(found.problem, tolerance, 0.0), None, deadline.share(0.9))[0]
                found = found.or_better(improved(other, self.steps, tolerance, self.solver, deadline).x)
        return self._solve(found, tolerance, deadline, None)

    @staticmethod
    def _has_time(found: Found, deadline: Deadline) -> bool:
        return deadline.left > (
            0 if found.x is None else _WORTH_A_SOLVE + _RELAXATIONS * found.relaxing_seconds
        )

    def _solve(self, found: Found, tolerance: Tolerance, deadline: Deadline, nodes: int | None) -> Found:
        if found.within(tolerance) or found.bound == np.inf or not self._has_time(found, deadline):
            return found
        absolute = tolerance.at(0 if found.x is None else found.objective)
        result = self.solver.solve(
            found.problem,
            Effort(deadline.left, tolerance.relative, absolute, nodes, found.x, lean=bool(nodes)),
        )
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


def _is_in_doubt(found: Found) -> bool:
    """Whether the limit might be kept after all, or missed by clearly less. That is worth any time."""
    return found.objective > _NO_MISS and (
        found.bound <= _NO_MISS or found.objective - found.bound > _DOUBTFUL_MISS / 4
    )


def _no_plan(bound: float) -> str:
    if bound == np.inf:
        return CONTRADICTION
    return "the time limit passed before a plan was found"
