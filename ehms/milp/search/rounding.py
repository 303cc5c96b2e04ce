"""Rounds decisions in the order of time, so that later steps make up for each rounding.

Near the horizon's end too little is left to make up with, so the solver takes the last part as a whole.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ehms.milp.search.diving import Diver, Node
from ehms.milp.search.parallel import on_both_cores
from ehms.milp.solvers import Effort
from ehms.series.grid import Array

_TAIL = 0.25
_NODES = 50


def round_in_time_order(diver: Diver, start: Node, steps: Array, absolute_gap: float) -> Node | None:
    """A node whose decisions are all whole. `steps` gives each integer's step, or NaN."""
    timed = diver.decides & ~np.isnan(steps)
    if not timed.any():
        return start
    tail = _TAIL * (steps[timed].max() + 1)
    node, reached = _up_to(
        diver, start, np.where(timed, steps, np.inf), steps[timed].max() + 1 - tail, absolute_gap / 50
    )
    problem, decisions = diver.problem, np.flatnonzero(diver.decides)
    integer = np.zeros_like(problem.integer)
    integer[diver.columns[decisions]] = True
    while diver.deadline.left:
        held = diver.columns[(timed & (steps < reached)) | (start.lower == start.upper)]
        rest = replace(problem, integer=integer).fixing(held, node.x[held].round())
        # The lean search finds something sooner, and the full one something better.
        effort = Effort(0.7 * diver.deadline.left, 0, absolute_gap, _NODES, brief=True)
        tried = on_both_cores(partial(diver.solver.solve, rest), [effort, replace(effort, lean=True)])
        if (
            x := min((own.x for own in tried if own.x is not None), key=rest.objective, default=None)
        ) is not None:
            return diver.fix(start, decisions, x[diver.columns[decisions]].round())
        if reached <= 0 or not (timed & (steps < reached) & (start.lower < start.upper)).any():
            break
        reached, tail = reached - tail, 2 * tail
    return None


def _up_to(diver: Diver, node: Node, steps: Array, last: float, tolerance: float) -> tuple[Node, float]:
    """The node, and the step before which all is whole."""
    while True:
        values = node.x[diver.columns]
        open_steps = np.where(np.abs(values - values.round()) > 1e-6, steps, np.inf)
        if (step := open_steps.min()) >= last:
            return node, last
        past = steps < step
        node = replace(
            node,
            lower=np.where(past, values.round(), node.lower),
            upper=np.where(past, values.round(), node.upper),
        )
        chosen = np.array([np.where(open_steps == step, values % 1, -1).argmax()])
        up = values[chosen] % 1 >= 0.5
        tried = [diver.branch(node, chosen, values[chosen], up)]
        if tried[0] is None or tried[0].objective > node.objective + tolerance:
            tried.append(diver.branch(node, chosen, values[chosen], ~up))
        if not any(tried):
            return node, step - 1
        node = min(filter(None, tried), key=lambda own: own.objective)
