"""Improves a plan by solving again near it: for a part of the horizon, or with every start free to shift."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.parallel import on_both_cores
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

# With fewer free integers than this, the solver does better on the whole problem.
_FEWEST_INTEGERS = 100
_NODES = 30
# A window's share of the horizon, and the steps of two shifts. The next is taken once one gains nothing more.
_SIZES = ((1 / 6, (1, 2)), (1 / 3, (3, 5)), (1 / 2, (8, 12)))


def large_neighbourhood_search(
    incumbent: Incumbent, steps: Array, tolerance: Tolerance, solver: Solver, deadline: Deadline
) -> Incumbent:
    """`steps` gives each column's step, or NaN for one that belongs to none."""
    problem, x = incumbent.problem, incumbent.x
    timed = problem.integer & (problem.lower < problem.upper) & ~np.isnan(steps)
    if x is None or timed.sum() < _FEWEST_INTEGERS or problem.polynomials:
        return incumbent
    # A peak that is not passed stays so: under a fixed cap the solver sees which machines fit together.
    unused = np.flatnonzero(
        ~problem.integer & np.isnan(steps) & (problem.cost > 0) & (x <= problem.lower + 1e-7)
    )
    near, size = _Neighbourhoods(problem.fixing(unused, x[unused]), timed, steps), 0
    while size < len(_SIZES):
        before = incumbent.objective
        for windows in near.pairs(_SIZES[size][0]):
            if incumbent.within(tolerance) or not deadline.left:
                return incumbent
            x = incumbent.x
            assert x is not None
            effort = Effort(
                deadline.left / 2 + 0.02, 0, tolerance.at(before) / 10, _NODES, x, lean=True, brief=True
            )
            problems = [near.holding(timed & ~own, x) for own in windows]
            problems = problems or [near.shifting(reach, x) for reach in _SIZES[size][1]]
            results = on_both_cores(partial(solver.solve, effort=effort), problems)
            tried = [own.x for own in results if own.x is not None and incumbent.or_better(own.x).x is not x]
            if windows and len(tried) == len(windows):  # both gains may fit together
                both = near.holding(timed, np.select(windows, tried, x))
                incumbent = incumbent.or_better(solver.solve(both, replace(effort, start=None)).x)
            for own in tried:
                incumbent = incumbent.or_better(own)
        has_gained = before - incumbent.objective > tolerance.at(incumbent.objective) / 4
        size = 0 if has_gained and near.shifts else size + (not has_gained)
    return incumbent


class _Neighbourhoods:
    def __init__(self, problem: Problem, timed: Array, steps: Array) -> None:
        self.problem, self.timed = problem, timed
        self.place, self.follows = steps / (steps[timed].max() + 1), np.append(False, np.diff(steps) == 1)
        self.shifts = bool(problem.priority.any())
        """Orders on a route hang together over many hours, so no window frees one as a whole."""

    def pairs(self, width: float) -> Iterator[list[Array]]:
        """Two windows far apart; none, for a turn of shifts. The last wraps around, to join the two ends."""
        yield from [[]] * self.shifts
        for pair in zip(*np.array_split(np.arange(0, 1 - 1e-9, width / 2), 2), strict=True):
            yield [self.timed & ((self.place - first) % 1 < width) for first in pair]

    def holding(self, held: Array, x: Array) -> Problem:
        return self.problem.fixing(np.flatnonzero(held), x[held].round())

    def shifting(self, reach: int, x: Array) -> Problem:
        """Each integer may take the values that it has up to so many steps before or after."""
        problem, low, high = self.problem, x.round(), x.round()
        for _ in range(reach):
            low, high = self._beside(low).min(axis=0), self._beside(high).max(axis=0)
        lower = np.where(self.timed, np.maximum(low, problem.lower), problem.lower)
        return replace(
            problem, lower=lower, upper=np.where(self.timed, np.minimum(high, problem.upper), problem.upper)
        )

    def _beside(self, values: Array) -> Array:
        earlier = np.where(self.follows, np.roll(values, 1), values)
        return np.array([values, earlier, np.where(np.roll(self.follows, -1), np.roll(values, -1), values)])
