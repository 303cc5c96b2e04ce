"""Solves a large problem one part at a time: a production line, or some hours of one.

A relaxation without the deferred rows shares out the power and the stocks, and gives the bound. Each part is
then made whole with the others held, so the time grows in proportion to the plant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.solvers import Effort, Result, Solver
from ehms.series.grid import Array

_LARGE, _PART = 3000, 1000
# A part in time is made whole somewhat beyond its end, and leaves its stocks free for longer still.
_OVERLAP, _LOOKAHEAD = 0.1, 0.5
_NODES = 50

PartSolver = Callable[[Problem, Array, float, Deadline], Array | None]
"""From a part, its columns in the whole, what it may lose and its fair share of the time, to a solution."""


@dataclass(frozen=True)
class _Part:
    lines: tuple[int, ...]
    first: float
    after: float


def is_large(problem: Problem) -> bool:
    free = problem.integer & (problem.lower < problem.upper)
    return bool(free.sum() > _LARGE and not problem.polynomials and not problem.priority.any())


class Decomposition:
    def __init__(self, problem: Problem, steps: Array, solver: Solver, deadline: Deadline) -> None:
        self.problem, self.steps, self.solver, self.deadline = problem, steps, solver, deadline
        self.pattern = (problem.rows != 0).astype(np.int32)
        self.parts = _split(problem, steps)

    def solved(self, tolerance: Tolerance, solve_part: PartSolver) -> Incumbent:
        problem, whole = self.problem, np.zeros(len(self.problem.cost), bool)
        result = self._relaxed(problem, whole)
        if (x := result.x) is None:
            return Incumbent(problem, None, result.bound)
        incumbent, absolute_gap = (
            Incumbent(problem, None, result.bound, result.bound),
            tolerance.at(result.bound),
        )
        done: list[Array] = []
        for index, part in enumerate(self.parts):
            own, fair = self._within(part, 0.0), self.deadline.share(1 / (1.2 * len(self.parts) - index))
            # Failing that, with all flows free; and last, with the part before made afresh.
            for undone, is_local in ((0, True), (0, False), *([(1, False)] if done else [])):
                redone = np.logical_or.reduce([self._within(part, _OVERLAP), *done[len(done) - undone :]])
                free = self._near(part) if is_local else np.ones(len(x), bool)
                sub = self._sub(x, whole & ~redone, redone, free)
                if (
                    y := solve_part(sub, np.flatnonzero(free), absolute_gap / len(self.parts), fair)
                ) is not None:
                    break
            else:
                return incumbent
            x[free], whole = y, whole | own
            done.append(own)
        return incumbent.or_better(self._polished(x))

    def improved(self, incumbent: Incumbent, tolerance: Tolerance) -> Incumbent:
        """Each part again, by the solver and from the solution so far."""
        before = np.inf
        while (
            incumbent.x is not None and before - incumbent.objective > tolerance.at(incumbent.objective) / 4
        ):
            before, x = incumbent.objective, incumbent.x.copy()
            for index, part in enumerate(self.parts):
                if incumbent.within(tolerance) or not self.deadline.left:
                    return incumbent
                own, free = self._within(part, _OVERLAP), self._near(part)
                seconds, absolute_gap = (
                    2 * self.deadline.left / (len(self.parts) - index + 2),
                    tolerance.at(before) / len(self.parts),
                )
                y = self.solver.solve(
                    self._sub(x, ~own, own, free), Effort(seconds, 0, absolute_gap, _NODES, x[free])
                ).x
                if y is not None:
                    x[free] = y
                    incumbent = incumbent.or_better(x.copy())
            incumbent = incumbent.or_better(self._polished(x))
        return incumbent

    def _within(self, part: _Part, beyond: float) -> Array:
        after = part.after + beyond * (part.after - part.first)
        return np.isin(self.problem.line, part.lines) & (self.steps >= part.first) & (self.steps < after)

    def _near(self, part: _Part) -> Array:
        """With what all lines share, such as the peak and a battery."""
        lines = (*part.lines, -1)
        timeless = np.isnan(self.steps) & np.isin(self.problem.line, lines)
        return np.asarray(self._within(replace(part, lines=lines), _LOOKAHEAD) | timeless)

    def _active(self, whole: Array) -> Array:
        """The rows that count while only these columns are made whole."""
        waits = self.pattern @ (~whole & ~np.isnan(self.steps)) > 0
        return np.asarray(~(self.problem.deferred & waits))

    def _sub(self, x: Array, held: Array, own: Array, free: Array) -> Problem:
        fixed = np.flatnonzero(self.problem.integer & held & ~np.isnan(self.steps))
        problem = replace(self.problem.fixing(fixed, x[fixed].round()), integer=self.problem.integer & own)
        return problem.part(free, self._active(held | own) & (self.pattern @ free > 0), x)

    def _relaxed(self, problem: Problem, whole: Array) -> Result:
        everything = np.ones(len(whole), bool)
        core = problem.relaxed().part(everything, self._active(whole), np.zeros(len(whole)))
        return self.solver.solve(core, Effort(self.deadline.left))

    def _polished(self, x: Array) -> Array | None:
        """With all decisions held and all flows free. Whole totals follow by themselves."""
        problem = self.problem
        timed = np.flatnonzero(problem.integer & ~np.isnan(self.steps))
        return self.solver.solve(problem.fixing(timed, x[timed].round()), Effort(self.deadline.left, 1e-4)).x


def _split(problem: Problem, steps: Array) -> list[_Part]:
    """Small lines go together, and large ones are cut in time. What they share comes last."""
    timed, end = problem.integer & ~np.isnan(steps), np.nanmax(steps) + 1
    groups: list[tuple[list[int], int]] = []
    for line, count in zip(*np.unique(problem.line[timed], return_counts=True), strict=True):
        if groups and groups[-1][0] != [-1] and groups[-1][1] + count <= _PART:
            groups[-1] = ([*groups[-1][0], line], groups[-1][1] + count)
        else:
            groups.append(([line], count))
    parts = []
    for lines, count in sorted(groups, key=lambda group: group[0] == [-1]):
        edges = np.linspace(0, end, 2 if count <= _PART else 2 * count // _PART + 1).round()
        parts += [_Part(tuple(lines), first, after) for first, after in pairwise(edges)]
    return parts
