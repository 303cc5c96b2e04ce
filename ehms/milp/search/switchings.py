"""Among the solutions of the same cost, looks for one in which machines switch and change state less often.

Steps with the same price can trade places. So the states in each run of such steps are sorted until equal
ones lie together, and the solver says whether that is feasible at the same cost. Minimising the changes
as a MILP takes seconds, and seldom finds more.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


def fewer_switchings(
    problem: Problem, x: Array, switches: list[Array], prices: Array, solver: Solver, deadline: Deadline
) -> Array:
    """`switches` has for each asset the columns of its state, as rows over the steps."""
    restless = [columns for columns in switches if _changes(x[columns].round()) > tuning.FEW_SWITCHINGS]
    if not restless:
        return x
    cost, everything = float(problem.cost @ x), np.vstack(switches)
    as_cheap = problem.with_rows(problem.cost[None, :], -np.inf, cost + tuning.SAME_COST * max(abs(cost), 1))
    edges = np.flatnonzero(np.diff(prices, prepend=np.nan, append=np.nan) != 0).tolist()
    # Moving all assets together keeps the peak, and moving one alone keeps the others' rules.
    for columns in [everything] * (len(switches) > 1) + restless:
        for spans in _spans(edges):
            trial = x.round()
            trial[columns] = _grouped(trial[columns], spans)
            if deadline.left and _changes(trial[columns]) < _changes(x[columns].round()):
                fixed = as_cheap.fixing(everything.ravel(), trial[everything].ravel())
                found = solver.solve(fixed, Effort(deadline.left, gap=1.0, nodes=1, short_run=True)).x
                x = x if found is None else found
    return x


def _spans(edges: list[int]) -> Iterator[list[tuple[int, int]]]:
    """All runs of equal prices at once, and then each alone, the longest first."""
    spans = [(first, after) for first, after in pairwise(edges) if after - first > 1]
    yield spans
    yield from ([span] for span in sorted(spans, key=lambda span: span[0] - span[1]))


def _changes(states: Array) -> int:
    return int(np.diff(states).any(axis=0).sum())


def _grouped(states: Array, spans: list[tuple[int, int]]) -> Array:
    """In each span, the state from before it comes first, and the one that follows it comes last."""
    steps = list(map(tuple, states.T.tolist()))
    for first, after in spans:
        order = {state: place for place, state in enumerate(dict.fromkeys(steps[first:after]))}
        order |= dict.fromkeys(steps[after : after + 1], len(steps))
        order |= dict.fromkeys(steps[max(first - 1, 0) : first], -1)
        steps[first:after] = sorted(steps[first:after], key=order.__getitem__)
    return np.array(steps).T
