"""Rounding: turns a solution of the LP relaxation into an integer solution, by the method that suits it.

Integers with priorities, as on a route, go by relax-and-fix. Others go by a dive.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.diving import Diver, Node, is_fractional
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.relax_and_fix import relax_and_fix
from ehms.series.grid import Array


def round_node(diver: Diver, node: Node, fixed: Array, absolute_gap: float) -> Array | None:
    """`fixed` lists the integers that the warm start has fixed in this node."""
    problem, values = diver.problem, node.x[diver.columns]
    if problem.has_routes and np.ptp(problem.priority) and is_fractional(values).any():
        rest = problem.fixing(diver.columns[fixed], values[fixed].round())
        if not problem.indicators.size:
            return _round_by_priority(diver, node, rest, absolute_gap)
        # Other kinds of asset share the lowest priority. They are too many for a stage, so a dive follows.
        rest = replace(rest, integer=rest.integer & (rest.priority > 0))
        if (x := relax_and_fix(rest, absolute_gap, diver.solver, diver.deadline)) is not None:
            prioritised = np.flatnonzero(problem.priority[diver.columns] > 0)
            node = diver.fix(node, prioritised, x[diver.columns[prioritised]].round()) or node
    dived = diver.dive(node, absolute_gap)
    return dived.x if dived else None


def _round_by_priority(diver: Diver, node: Node, problem: Problem, absolute_gap: float) -> Array | None:
    """A dive usually settles the highest priority in a few LPs, where the solver would take many seconds."""
    loss = tuning.PRIORITY_LOSS_GAPS * absolute_gap
    is_highest = problem.priority[diver.columns] == problem.priority.max()
    if rounded := diver.dive_to_nearest(node, is_highest, loss):
        columns = diver.columns[is_highest]
        rest = problem.fixing(columns, rounded.x[columns].round())
        if (x := relax_and_fix(rest, loss, diver.solver, diver.deadline)) is not None:
            return x
    return relax_and_fix(problem, absolute_gap, diver.solver, diver.deadline)


def best_first_dives(diver: Diver, incumbent: Incumbent) -> Iterator[Array]:
    """Several dives through the integers of the highest priority, and the solutions that they lead to.

    An unlucky rounding makes a dive both dear and slow. So each is suspended above a threshold, or after some
    roundings. In each turn the threshold rises, a new dive begins, and the others go on, the cheapest first.
    """
    if (root := diver.root) is None:
        return
    is_highest = diver.problem.priority[diver.columns] == diver.problem.priority.max()
    gap, dice, suspended = incumbent.tolerance.at(root.objective), np.random.default_rng(0), list[Node]()
    for turn, loss_gaps in enumerate(tuning.ROUTE_LOSS_GAPS):
        open_gap = min(incumbent.objective - root.objective, abs(root.objective))
        above = root.objective + open_gap * tuning.ROUTE_FIRST_THRESHOLD * 2**turn
        nodes, suspended = [root, *sorted(suspended, key=lambda node: node.objective)], []
        for start in nodes:
            diver.cutoff = incumbent.objective - gap
            if start.objective >= diver.cutoff:
                continue
            node = diver.dive_to_nearest(start, is_highest, loss_gaps * gap, above)
            diver.preference = dice.uniform(1 / 2, 1, len(diver.columns))
            if node is not None and is_fractional(node.x[diver.columns[is_highest]]).any():
                suspended.append(node)
            elif node is not None:
                x = round_node(diver, node, np.flatnonzero(is_highest), gap * tuning.ROUTE_STAGE_GAPS)
                yield from () if x is None else (x,)
