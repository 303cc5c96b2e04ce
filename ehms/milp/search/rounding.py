"""Rounding: turns a solution of the LP relaxation into an integer solution, by the method that suits it.

Integers with priorities, as on a route, go by relax-and-fix. Others go by a dive. If that fails, or an
integer ties all steps together, they are rounded in time order, so that later steps offset each rounding.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.diving import Diver, Node, is_fractional
from ehms.milp.search.parallel import on_both_cores
from ehms.milp.search.relax_and_fix import relax_and_fix
from ehms.milp.solvers import Effort
from ehms.series.grid import Array


def round_node(
    diver: Diver, node: Node, fixed: Array, steps: Array, absolute_gap: float, priority_loss_gaps: float
) -> Array | None:
    """`fixed` lists the integers that the warm start has fixed in this node."""
    problem, values = diver.problem, node.x[diver.columns]
    if np.ptp(problem.priority) and is_fractional(values).any():
        rest = problem.fixing(diver.columns[fixed], values[fixed].round())
        if not problem.indicators.size:
            return _round_by_priority(diver, node, rest, absolute_gap, priority_loss_gaps)
        # Other kinds of asset share the lowest priority. They are too many for a stage, so a dive follows.
        rest = replace(rest, integer=rest.integer & (rest.priority > 0))
        if (x := relax_and_fix(rest, absolute_gap, diver.solver, diver.deadline)) is not None:
            prioritised = np.flatnonzero(problem.priority[diver.columns] > 0)
            node = diver.fix(node, prioritised, x[diver.columns[prioritised]].round()) or node
    steps = steps[diver.columns]
    # An integer total over the horizon ties all steps together, and leads a plain dive into a dead end.
    dived = None if np.isnan(steps).any() else diver.dive(node, absolute_gap)
    dived = dived or diver.dive(_round_in_time_order(diver, node, steps, absolute_gap), absolute_gap)
    return dived.x if dived else None


def _round_by_priority(
    diver: Diver, node: Node, problem: Problem, absolute_gap: float, loss_gaps: float
) -> Array | None:
    """A dive usually settles the highest priority in a few LPs, where the solver would take many seconds."""
    is_highest = problem.priority[diver.columns] == problem.priority.max()
    if rounded := diver.dive_to_nearest(node, is_highest, loss_gaps * absolute_gap):
        columns = diver.columns[is_highest]
        rest = problem.fixing(columns, rounded.x[columns].round())
        if (
            x := relax_and_fix(rest, max(loss_gaps, 1) * absolute_gap, diver.solver, diver.deadline)
        ) is not None:
            return x
    return relax_and_fix(problem, absolute_gap, diver.solver, diver.deadline)


def _round_in_time_order(diver: Diver, start: Node, steps: Array, absolute_gap: float) -> Node | None:
    """Makes all decisions integral. The solver takes the horizon's tail, doubled until feasible."""
    timed = diver.is_decision & ~np.isnan(steps)
    if not timed.any():
        return start
    end = steps[timed].max() + 1
    tail, loss = tuning.TAIL_SHARE * end, tuning.TIME_ORDER_LOSS_GAPS * absolute_gap
    node, reached = _round_before(diver, start, np.where(timed, steps, np.inf), end - tail, loss)
    problem, decisions = diver.problem, np.flatnonzero(diver.is_decision)
    integer = np.zeros_like(problem.integer)
    integer[diver.columns[decisions]] = True
    while diver.deadline.left:
        fixed = diver.columns[(timed & (steps < reached)) | (start.lower == start.upper)]
        rest = replace(problem, integer=integer).fixing(fixed, node.x[fixed].round())
        # Without its sub-MIP heuristics the solver finds a solution sooner, and with them a better one.
        effort = Effort(
            tuning.TAIL_TIME * diver.deadline.left, 0, absolute_gap, tuning.TAIL_NODES, short_run=True
        )
        results = on_both_cores(
            partial(diver.solver.solve, rest), [effort, replace(effort, skip_sub_mips=True)]
        )
        if solutions := [result.x for result in results if result.x is not None]:
            x = min(solutions, key=rest.objective)
            return diver.fix(start, decisions, x[diver.columns[decisions]].round())
        if reached <= 0 or not (timed & (steps < reached) & (start.lower < start.upper)).any():
            break
        reached, tail = reached - tail, 2 * tail
    return None


def _round_before(diver: Diver, node: Node, steps: Array, last: float, loss: float) -> tuple[Node, float]:
    """Rounds step by step up to `last`. Returns the node, and the step before which all is integral."""
    while True:
        values = node.x[diver.columns]
        open_steps = np.where(is_fractional(values), steps, np.inf)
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
        if tried[0] is None or tried[0].objective > node.objective + loss:
            tried.append(diver.branch(node, chosen, values[chosen], ~up))
        if not any(tried):
            return node, step - 1
        node = min(filter(None, tried), key=lambda child: child.objective)
