"""Diving: rounds a few fractional variables, solves the LP relaxation again, and repeats until none is left.

It is the usual way to the first incumbent. The relaxation of a plant model is usually as cheap as its
optimum, so a solver spends its time finding a plan rather than proving it. On the flour mill a dive takes a
twentieth of that time.
"""

from dataclasses import dataclass, replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


@dataclass(frozen=True, eq=False)
class Node:
    """Bounds on the integer variables, and the relaxation's solution under them."""

    lower: Array
    upper: Array
    x: Array
    objective: float


def is_fractional(values: Array) -> Array:
    return np.asarray(np.abs(values - values.round()) > tuning.INTEGRALITY)


class Diver:
    """Its masks and indices, such as `which`, refer to the integer variables, in the order of `columns`."""

    def __init__(self, problem: Problem, solver: Solver, deadline: Deadline) -> None:
        self.problem, self.solver, self.deadline = problem, solver, deadline
        self.columns = np.flatnonzero(problem.integer)
        self.rounding = problem.rounding[self.columns]
        indicated = np.full(len(problem.cost), -1)
        indicated[problem.indicators[0]] = problem.indicators[1]
        self.indicated = indicated[self.columns]
        """For an indicator binary, the column that it indicates; -1 for any other integer."""
        self.is_decision = (self.rounding == 0) & (self.indicated < 0)
        """The integers that are neither indicator binaries nor fine-grained, as a tap is."""
        self.cutoff = np.inf
        """A node that is no better than this counts as infeasible."""
        self.preference = np.ones(len(self.columns))
        """Weights on the choice of the next integer to round. Other weights lead to another solution."""
        self.relaxation = solver.relax(problem)
        lower, upper = problem.lower[self.columns], problem.upper[self.columns]
        root = self.relaxation.solve(lower, upper, deadline.left)
        self.bound = root.bound
        self.root = None if root.x is None else Node(lower, upper, root.x, root.bound)

    def _solve(self, lower: Array, upper: Array) -> Node | None:
        if not self.deadline.left:
            return None
        result = self.relaxation.solve(lower, upper, self.deadline.left)
        return (
            None
            if result.x is None or result.bound >= self.cutoff
            else Node(lower, upper, result.x, result.bound)
        )

    def fix(self, node: Node, which: Array, values: Array) -> Node | None:
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[which] = upper[which] = np.clip(values, lower[which], upper[which])
        return self._solve(lower, upper)

    def branch(self, node: Node, which: Array, values: Array, up: Array) -> Node | None:
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[which[up]], upper[which[~up]] = np.ceil(values[up]), np.floor(values[~up])
        return self._solve(lower, upper)

    def dive(self, node: Node | None, absolute_gap: float) -> Node | None:
        """Rounds the decisions up, largest fraction first; then the indicator binaries; then the taps."""
        batch, fine_batch = tuning.FIRST_BATCH, len(self.columns)
        is_tight, small_fraction = False, tuning.NEARLY_INTEGRAL
        while node is not None:
            values = node.x[self.columns]
            fractional = is_fractional(values)
            if (decisions := np.flatnonzero(fractional & self.is_decision)).size:
                chosen = decisions[np.argsort(-(values[decisions] % 1), kind="stable")[:batch]]
                if is_tight and (largest := values[chosen[0]] % 1) < small_fraction:
                    small_fraction = tuning.REMAINDER_BACKOFF * largest
                    if rounded := self._round_off_remainders(node, absolute_gap):
                        node = rounded
                        continue
                before, loss = node, tuning.DIVE_LOSS_GAPS * absolute_gap * len(chosen)
                node, batch = self._round(node, chosen, np.ones(len(chosen)), loss, batch)
                is_tight |= node is before and len(chosen) <= tuning.TIGHT_BATCH
            elif (indicators := np.flatnonzero(fractional & (self.indicated >= 0))).size:
                node = self._round_indicators(node, indicators, absolute_gap)
            elif fractional.any():
                chosen = np.flatnonzero(fractional)[:fine_batch]
                node, fine_batch = self._round(node, chosen, self.rounding[chosen], absolute_gap, fine_batch)
            else:
                return node
        return None

    def dive_to_nearest(
        self, node: Node | None, mask: Array, loss: float, above: float = np.inf
    ) -> Node | None:
        """Rounds only the integers in `mask`, to the nearest value if that costs at most `loss`.

        This suits cumulative counts of starts, where the nearest value puts a start at its median time.
        With a threshold, it breaks off `above` that or after some roundings. It can go on from that node.
        """
        pause = waiting = 0
        left = tuning.ROUTE_ROUNDINGS if above < np.inf else np.inf
        while node is not None:
            values = node.x[self.columns]
            distance = np.abs(values - values.round()) * mask
            if distance.max() <= tuning.INTEGRALITY or node.objective > above or (left := left - 1) < 0:
                return node
            near = np.flatnonzero((distance > tuning.INTEGRALITY) & (distance < tuning.NEARLY_INTEGRAL))
            if len(near) and not waiting:
                tried = self.branch(node, near, values[near], values[near] % 1 > 0.5)
                if tried is not None and tried.objective <= node.objective + loss:
                    node, pause = tried, 0
                    continue
                # Rounding many at once is likely to fail again until some have been settled singly.
                pause = waiting = 2 * pause + 1
            waiting = max(waiting - 1, 0)
            chosen = np.array([(distance * self.preference).argmax()])
            node = self._round(node, chosen, np.where(values[chosen] % 1 >= 0.5, 1, -1), loss, 1)[0]
        return None

    def _round_off_remainders(self, node: Node, absolute_gap: float) -> Node | None:
        """Small fractions that fill the rest of a tight cap would each take an LP, so round all at once."""
        decisions = np.flatnonzero(self.is_decision)
        rounded = self.fix(node, decisions, node.x[self.columns[decisions]].round())
        limit = node.objective + tuning.REMAINDER_LOSS_GAPS * absolute_gap
        return rounded if rounded and rounded.objective <= limit else None

    def _round_indicators(self, node: Node, which: Array, absolute_gap: float) -> Node | None:
        """Reads indicator binaries off their flows. If the true power then breaks a limit, flows change."""
        is_positive = node.x[self.indicated[which]] > 0
        rounded = self.fix(node, which, is_positive)
        if rounded is None or rounded.objective > node.objective + absolute_gap:
            rounded = self._solve_indicators(node, absolute_gap) or rounded
        return rounded or self.fix(node, which[:1], ~is_positive[:1])

    def _solve_indicators(self, node: Node, absolute_gap: float) -> Node | None:
        """With the decisions fixed, the solver finds the best values of the indicator binaries."""
        decisions = self.columns[self.is_decision]
        problem = self.problem.fixing(decisions, node.x[decisions].round())
        problem = replace(problem, integer=problem.integer & (problem.rounding == 0))
        seconds = tuning.INDICATOR_TIME * self.deadline.left
        effort = Effort(
            seconds,
            0,
            tuning.INDICATOR_GAPS * absolute_gap,
            tuning.INDICATOR_NODES,
            skip_sub_mips=True,
            short_run=True,
            until=self.deadline,
        )
        if (x := self.solver.solve(problem, effort).x) is None:
            return None
        chosen = np.flatnonzero(self.is_decision | (self.indicated >= 0))
        freed = replace(node, lower=self.problem.lower[self.columns], upper=self.problem.upper[self.columns])
        return self.fix(freed, chosen, x[self.columns[chosen]].round())

    def _round(
        self, node: Node, chosen: Array, direction: Array, loss: float, batch: int
    ) -> tuple[Node | None, int]:
        """The next node and batch size. A batch that costs more than `loss` is undone and made smaller."""
        values = node.x[self.columns[chosen]]
        first = self.branch(node, chosen, values, direction > 0)
        if first is not None and first.objective <= node.objective + loss:
            return first, batch * tuning.BATCH_GROWTH
        if len(chosen) > 1:
            return node, max(len(chosen) // tuning.BATCH_SHRINKAGE, 1)
        other = self.branch(node, chosen, values, direction < 0)
        return min(filter(None, (first, other)), key=lambda tried: tried.objective, default=None), batch
