"""Large neighbourhood search (LNS): solves small problems around the incumbent, two at a time.

A neighbourhood frees the integers in one window of the horizon and fixes the others. An order on a route
spans more hours than a window, so routes also get neighbourhoods in which every start may shift by a few
steps. The neighbourhoods grow when a pass over them gains little.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent, Tolerance, logged
from ehms.milp.search.parallel import on_both_cores
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


@logged("large neighbourhood search")
def large_neighbourhood_search(
    incumbent: Incumbent, steps: Array, tolerance: Tolerance, solver: Solver, deadline: Deadline
) -> Incumbent:
    """`steps` gives each column's step, or NaN for one that belongs to none."""
    problem, x = incumbent.problem, incumbent.x
    timed = problem.integer & (problem.lower < problem.upper) & ~np.isnan(steps)
    if x is None or timed.sum() < tuning.LNS_MIN_INTEGERS or problem.polynomials:
        return incumbent
    # A peak that the incumbent does not raise stays fixed. Under a cap the solver sees which machines fit.
    is_peak = ~problem.integer & np.isnan(steps) & (problem.cost > 0)
    unraised = np.flatnonzero(is_peak & (x <= problem.lower + tuning.AT_BOUND))
    neighbourhoods = _Neighbourhoods(problem.fixing(unraised, x[unraised]), timed, steps)
    size = 0
    while size < len(tuning.LNS_SIZES):
        before, (width, shifts) = incumbent.objective, tuning.LNS_SIZES[size]
        absolute_gap = tuning.LNS_SOLVE_GAPS * tolerance.at(before)
        for windows in neighbourhoods.window_pairs(width):
            if incumbent.within(tolerance) or not deadline.left:
                return incumbent
            x = incumbent.x
            assert x is not None
            seconds = tuning.LNS_SOLVE_TIME * deadline.left + tuning.LNS_SOLVE_EXTRA_SECONDS
            effort = Effort(seconds, 0, absolute_gap, tuning.LNS_NODES, x, skip_sub_mips=True, short_run=True)
            problems = [neighbourhoods.fixing(timed & ~window, x) for window in windows]
            problems = problems or [neighbourhoods.shifting(shift, x) for shift in shifts]
            solutions = [result.x for result in on_both_cores(partial(solver.solve, effort=effort), problems)]
            better = [new for new in solutions if new is not None and incumbent.or_better(new).x is not x]
            if windows and len(better) == len(windows):  # the gains of both windows may fit together
                both = neighbourhoods.fixing(timed, np.select(windows, better, x))
                incumbent = incumbent.or_better(solver.solve(both, replace(effort, start=None)).x)
            for solution in better:
                incumbent = incumbent.or_better(solution)
        if before - incumbent.objective <= tuning.PASS_MIN_GAIN_GAPS * tolerance.at(incumbent.objective):
            size += 1
        elif neighbourhoods.has_shifts:
            size = 0
    return incumbent


class _Neighbourhoods:
    def __init__(self, problem: Problem, timed: Array, steps: Array) -> None:
        self.problem, self.timed = problem, timed
        self.has_shifts = bool(problem.priority.any())
        self.position = steps / (steps[timed].max() + 1)
        """Each column's place in the horizon, from 0 to 1."""
        self.continues = np.append(False, np.diff(steps) == 1)
        """Whether a column is one step later than the column before it."""

    def window_pairs(self, width: float) -> Iterator[list[Array]]:
        """Pairs of windows far apart. The last wraps around the horizon. An empty list stands for shifts."""
        if self.has_shifts:
            yield []
        for pair in zip(*np.array_split(np.arange(0, 1 - 1e-9, width / 2), 2), strict=True):
            yield [self.timed & ((self.position - first) % 1 < width) for first in pair]

    def fixing(self, mask: Array, x: Array) -> Problem:
        return self.problem.fixing(np.flatnonzero(mask), x[mask].round())

    def shifting(self, shift: int, x: Array) -> Problem:
        """Each integer may take the values that it has up to `shift` steps before or after."""
        problem, low, high = self.problem, x.round(), x.round()
        for _ in range(shift):
            low, high = self._with_adjacent(low).min(axis=0), self._with_adjacent(high).max(axis=0)
        lower = np.where(self.timed, np.maximum(low, problem.lower), problem.lower)
        upper = np.where(self.timed, np.minimum(high, problem.upper), problem.upper)
        return replace(problem, lower=lower, upper=upper)

    def _with_adjacent(self, values: Array) -> Array:
        earlier = np.where(self.continues, np.roll(values, 1), values)
        later = np.where(np.roll(self.continues, -1), np.roll(values, -1), values)
        return np.array([values, earlier, later])
