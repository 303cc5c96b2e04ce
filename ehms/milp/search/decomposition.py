"""Decomposition: solves a large problem in parts. A part is a production line, or some hours of one.

An LP relaxation without the deferred rows shares out the power and the stocks, and gives the bound. Each part
is then made integral with the other parts fixed, so the time grows in proportion to the plant.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent, Tolerance, logged
from ehms.milp.solvers import Effort, Result, Solver
from ehms.series.grid import Array

log = logging.getLogger(__name__)

PartSolver = Callable[[Problem, Array, float, Deadline], Array | None]
"""Solves a part, given its columns in the whole problem, its absolute gap and its share of the time."""


@dataclass(frozen=True)
class _Part:
    lines: tuple[int, ...]
    first: float
    after: float


def is_large(problem: Problem) -> bool:
    """Whether the problem is decomposed. Polynomials and integers with priorities rule that out."""
    free = problem.integer & (problem.lower < problem.upper)
    is_separable = not problem.polynomials and not problem.priority.any()
    return bool(free.sum() > tuning.DECOMPOSE_ABOVE_INTEGERS and is_separable)


class Decomposition:
    def __init__(self, problem: Problem, steps: Array, solver: Solver, deadline: Deadline) -> None:
        self.problem, self.steps, self.solver, self.deadline = problem, steps, solver, deadline
        self.pattern = (problem.rows != 0).astype(np.int32)
        self.parts = _split(problem, steps)

    @logged("decomposition")
    def solve(self, tolerance: Tolerance, solve_part: PartSolver) -> Incumbent:
        root = self._solve_relaxation()
        if (x := root.x) is None:
            return Incumbent(self.problem, None, root.bound)
        incumbent = Incumbent(self.problem, None, root.bound, root.bound)
        absolute_gap = tolerance.at(root.bound) / len(self.parts)
        integral, everything = np.zeros(len(x), bool), np.ones(len(x), bool)
        for index, part in enumerate(self.parts):
            log.debug("decomposition: part %d of %d", index + 1, len(self.parts))
            share = self.deadline.share(1 / (tuning.PART_TIME_RESERVE * len(self.parts) - index))
            # If the part is infeasible, free all flows. If it still is, solve the part before it again too.
            columns = self._columns(part, tuning.PART_OVERLAP)
            attempts = [(columns, self._surroundings(part)), (columns, everything)]
            if index:
                attempts.append((columns | self._columns(self.parts[index - 1]), everything))
            for integers, free in attempts:
                subproblem = self._subproblem(x, integral & ~integers, integers, free)
                if (
                    solution := solve_part(subproblem, np.flatnonzero(free), absolute_gap, share)
                ) is not None:
                    break
            else:
                return incumbent
            x[free] = solution
            integral |= self._columns(part)
        return incumbent.or_better(self._polish(x))

    @logged("improvement by parts")
    def improve(self, incumbent: Incumbent, tolerance: Tolerance) -> Incumbent:
        """Runs branch and bound on each part in turn, until a pass over all parts gains little."""
        while incumbent.x is not None:
            before, x = incumbent.objective, incumbent.x.copy()
            absolute_gap = tolerance.at(before) / len(self.parts)
            for index, part in enumerate(self.parts):
                if incumbent.within(tolerance) or not self.deadline.left:
                    return incumbent
                integers, free = self._columns(part, tuning.PART_OVERLAP), self._surroundings(part)
                shares = tuning.PART_TIME_SHARES
                seconds = shares * self.deadline.left / (len(self.parts) - index + shares)
                effort = Effort(seconds, 0, absolute_gap, tuning.PART_NODES, x[free])
                solution = self.solver.solve(self._subproblem(x, ~integers, integers, free), effort).x
                if solution is not None:
                    x[free] = solution
                    incumbent = incumbent.or_better(x.copy())
            incumbent = incumbent.or_better(self._polish(x))
            if before - incumbent.objective <= tuning.PASS_MIN_GAIN_GAPS * tolerance.at(incumbent.objective):
                break
        return incumbent

    def _columns(self, part: _Part, beyond: float = 0.0) -> Array:
        """The mask of a part's columns, extended past its end by a share of its length."""
        after = part.after + beyond * (part.after - part.first)
        return np.isin(self.problem.line, part.lines) & (self.steps >= part.first) & (self.steps < after)

    def _surroundings(self, part: _Part) -> Array:
        """The columns that may change with a part, including those that all lines share, such as the peak."""
        lines = (*part.lines, -1)
        timeless = np.isnan(self.steps) & np.isin(self.problem.line, lines)
        return np.asarray(self._columns(replace(part, lines=lines), tuning.PART_LOOKAHEAD) | timeless)

    def _active_rows(self, integral: Array) -> Array:
        """All rows but the deferred ones that use a column which is still relaxed."""
        uses_relaxed = self.pattern @ (~integral & ~np.isnan(self.steps)) > 0
        return np.asarray(~(self.problem.deferred & uses_relaxed))

    def _subproblem(self, x: Array, settled: Array, integers: Array, free: Array) -> Problem:
        """The problem in the `free` columns, with `settled` integers fixed and only `integers` integral."""
        fixed = np.flatnonzero(self.problem.integer & settled & ~np.isnan(self.steps))
        problem = replace(
            self.problem.fixing(fixed, x[fixed].round()), integer=self.problem.integer & integers
        )
        return problem.part(free, self._active_rows(settled | integers) & (self.pattern @ free > 0), x)

    def _solve_relaxation(self) -> Result:
        everything = np.ones(len(self.steps), bool)
        relaxed = self.problem.relaxed().part(
            everything, self._active_rows(~everything), np.zeros(len(everything))
        )
        return self.solver.solve(relaxed, Effort(self.deadline.left))

    def _polish(self, x: Array) -> Array | None:
        """Solves for all flows, and for integers that belong to no step, with the other integers fixed."""
        timed = np.flatnonzero(self.problem.integer & ~np.isnan(self.steps))
        fixed = self.problem.fixing(timed, x[timed].round())
        return self.solver.solve(fixed, Effort(self.deadline.left, tuning.POLISH_GAP)).x


def _split(problem: Problem, steps: Array) -> list[_Part]:
    """Small lines are grouped, and large ones are cut in time. The columns that all lines share come last."""
    timed, end = problem.integer & ~np.isnan(steps), np.nanmax(steps) + 1
    size = tuning.PART_INTEGERS
    groups: list[tuple[list[int], int]] = []
    for line, count in zip(*np.unique(problem.line[timed], return_counts=True), strict=True):
        if groups and groups[-1][0] != [-1] and groups[-1][1] + count <= size:
            groups[-1] = ([*groups[-1][0], line], groups[-1][1] + count)
        else:
            groups.append(([line], count))
    parts = []
    for lines, count in sorted(groups, key=lambda group: group[0] == [-1]):
        edges = np.linspace(0, end, 2 if count <= size else 2 * count // size + 1).round()
        parts += [_Part(tuple(lines), first, after) for first, after in pairwise(edges)]
    return parts
