"""Among the solutions of the same cost, looks for one in which machines switch and change state less often.

Steps with the same price can trade places. So the states in each run of such steps are sorted until equal
ones lie together, and the solver says whether that is feasible at the same cost. If not, each half of
the run is tried. Minimising the changes as a MILP takes seconds, and seldom finds more.
"""

from collections import deque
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
    chattering = [columns for columns in switches if _changes(x[columns].round()) > tuning.FEW_SWITCHINGS]
    if not chattering:
        return x
    cost, everything = float(problem.cost @ x), np.vstack(switches)
    as_cheap = problem.with_rows(problem.cost[None, :], -np.inf, cost + tuning.SAME_COST * max(abs(cost), 1))
    edges = np.flatnonzero(np.diff(prices, prepend=np.nan, append=np.nan) != 0).tolist()
    # The first step stays as it is, since a change there would be one more switching of the real machine.
    spans = sorted(pairwise([1, *edges[1:]]), key=lambda span: span[0] - span[1])
    # Moving one asset alone keeps the others' rules, and moving all together keeps the peak.
    groups = chattering + [everything] * (len(switches) > 1)
    waiting = deque((columns, *span) for span in spans for columns in groups)
    while waiting and deadline.left:
        columns, first, after = waiting.popleft()
        states, found = x[columns].round(), None
        for grouped in _groupings(states, first, after):
            if found is None and _changes(grouped) < _changes(states):
                trial = x.round()
                trial[columns] = grouped
                fixed = as_cheap.fixing(everything.ravel(), trial[everything].ravel())
                found = solver.solve(fixed, Effort(deadline.left, gap=1.0, nodes=1, short_run=True)).x
        if found is not None:
            x = found
            waiting.append((columns, first, after))  # its neighbours may have changed by its next turn
        elif _changes(states[:, first:after]) > 1:  # within a shorter span, the stocks move less
            middle = (first + after) // 2
            waiting += [(columns, first, middle), (columns, middle, after)]
    return x


def _changes(states: Array) -> int:
    return int(np.diff(states).any(axis=0).sum())


def _groupings(states: Array, first: int, after: int) -> Iterator[Array]:
    """With equal states in a span put together: the state from before the span first, and then last."""
    steps = list(map(tuple, states.T.tolist()))
    order = {state: place for place, state in enumerate(dict.fromkeys(steps[first:after]))}
    order |= dict.fromkeys(steps[after : after + 1], len(steps)) | {steps[first - 1]: -1}
    for reverse in (False, True):
        grouped = sorted(steps[first:after], key=order.__getitem__, reverse=reverse)
        yield np.array([*steps[:first], *grouped, *steps[after:]]).T
