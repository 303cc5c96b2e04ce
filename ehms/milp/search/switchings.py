"""Among the solutions of the same cost, looks for one in which machines switch and change state less often.

Steps with the same price can trade places. So the states in each run of such steps are sorted until equal
ones lie together, and the solver says whether that is feasible at the same cost. If not, each half of
the run is tried. States that draw the same power can trade places at any price, so a machine's running steps
are also sorted over the whole plan. Minimising the changes as a MILP takes seconds, and seldom finds more.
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
    """`switches` has for each asset the columns of its state, as rows over the steps, with `on` first."""
    returning = [columns for columns in switches if _returns_to_a_state(x[columns].round())]
    chattering = [columns for columns in switches if _changes(x[columns].round()) > tuning.FEW_SWITCHINGS]
    if not (returning or chattering):
        return x
    cost, everything = float(problem.cost @ x), np.vstack(switches)
    as_cheap = problem.with_rows(problem.cost[None, :], -np.inf, cost + tuning.SAME_COST * max(abs(cost), 1))
    edges = np.flatnonzero(np.diff(prices, prepend=np.nan, append=np.nan) != 0).tolist()
    # The first step stays as it is, since a change there would be one more switching of the real machine.
    spans = sorted(pairwise([1, *edges[1:]]), key=lambda span: span[0] - span[1])
    # Moving one asset alone keeps the others' rules, and moving all together keeps the peak.
    groups = chattering + [everything] * (len(switches) > 1 and bool(chattering))
    waiting = deque((columns, 1, len(prices), True) for columns in returning)
    waiting += ((columns, *span, False) for span in spans for columns in groups)
    while waiting and deadline.left:
        whole, first, after, only_running = waiting.popleft()
        steps = np.flatnonzero(x[whole[0]].round() if only_running else np.ones(len(prices)))
        columns, (begin, end) = whole[:, steps], np.searchsorted(steps, [first, after]).tolist()
        states, found = x[columns].round(), None
        for grouped in _groupings(states, begin, end):
            if found is None and _changes(grouped) < _changes(states):
                trial = x.round()
                trial[columns] = grouped
                fixed = as_cheap.fixing(everything.ravel(), trial[everything].ravel())
                found = solver.solve(fixed, Effort(deadline.left, gap=1.0, nodes=1, short_run=True)).x
        if found is not None:
            x = found
            waiting.append((whole, first, after, only_running))  # its neighbours may change meanwhile
        elif _changes(states[:, begin:end]) > 1:  # within a shorter span, the stocks move less
            middle = (first + after) // 2
            waiting += [(whole, first, middle, only_running), (whole, middle, after, only_running)]
    return x


def _changes(states: Array) -> int:
    return int(np.diff(states).any(axis=0).sum())


def _returns_to_a_state(states: Array) -> bool:
    """Whether it runs in one state, then in another, and then in the first again."""
    running = states[:, states[0] > 0]
    return len(states) > 1 and running.size > 0 and _changes(running) >= np.unique(running, axis=1).shape[1]


def _groupings(states: Array, first: int, after: int) -> Iterator[Array]:
    """With equal states in a span put together: the state from before the span first, and then last."""
    steps = list(map(tuple, states.T.tolist()))
    order = {state: place for place, state in enumerate(dict.fromkeys(steps[first:after]))}
    order |= dict.fromkeys(steps[after : after + 1], len(steps)) | dict.fromkeys(
        steps[max(first - 1, 0) : first], -1
    )
    for reverse in (False, True):
        grouped = sorted(steps[first:after], key=order.__getitem__, reverse=reverse)
        yield np.array([*steps[:first], *grouped, *steps[after:]]).T
