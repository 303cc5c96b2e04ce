"""Finds a good integer solution fast, by rounding up a few variables at a time and solving the LP again.

The relaxation of a plant model is usually as cheap as its optimum, so the solvers' time goes into finding a
plan rather than proving it. On the flour mill a dive takes a twentieth of that time.
"""

from dataclasses import dataclass, replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array

_INTEGRAL = 1e-6
_NODES = 50
_PLAIN = 0.3


@dataclass(frozen=True, eq=False)
class Node:
    """Bounds on the integer variables, and the relaxation's solution under them."""

    lower: Array
    upper: Array
    x: Array
    objective: float


class Diver:
    def __init__(self, problem: Problem, solver: Solver, deadline: Deadline) -> None:
        self.columns = np.flatnonzero(problem.integer)
        self.rounding, self.deadline = problem.rounding[self.columns], deadline
        self.leaders = np.full(len(problem.cost), -1)
        self.leaders[problem.indicators[0]] = problem.indicators[1]
        self.leaders = self.leaders[self.columns]
        self.problem, self.solver = problem, solver
        self.decides = (self.rounding == 0) & (self.leaders < 0)
        self.relaxation = solver.relax(problem)
        self.root = self._solve(problem.lower[self.columns], problem.upper[self.columns])

    def _solve(self, lower: Array, upper: Array) -> Node | None:
        if not self.deadline.left:
            return None
        result = self.relaxation.solve(lower, upper, self.deadline.left)
        return None if result.x is None else Node(lower, upper, result.x, result.bound)

    def fix(self, node: Node, which: Array, values: Array) -> Node | None:
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[which] = upper[which] = np.clip(values, lower[which], upper[which])
        return self._solve(lower, upper)

    def branch(self, node: Node, which: Array, values: Array, up: Array) -> Node | None:
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[which[up]], upper[which[~up]] = np.ceil(values[up]), np.floor(values[~up])
        return self._solve(lower, upper)

    def dive(self, node: Node | None, tolerance: float, coarse_tolerance: float) -> Node | None:
        """Round on from a node. A batch that costs more than `tolerance` a variable is made smaller."""
        batch, fine_batch, crowded, crumb = 8, len(self.columns), False, _PLAIN
        while node is not None:
            values = node.x[self.columns]
            fractional = np.abs(values - values.round()) > _INTEGRAL
            if (decisions := np.flatnonzero(fractional & self.decides)).size:
                chosen = decisions[np.argsort(-(values[decisions] % 1), kind="stable")[:batch]]
                if crowded and (largest := values[chosen[0]] % 1) < crumb:
                    # What is left fills the last of a cap, and would be rounded down one at a time.
                    crumb, every = largest / 2, np.flatnonzero(self.decides)
                    dropped = self.fix(node, every, values[every].round())
                    if dropped is not None and dropped.objective <= node.objective + coarse_tolerance / 4:
                        node = dropped
                        continue
                before = node
                node, batch = self._round(node, chosen, np.ones(len(chosen)), tolerance * len(chosen), batch)
                crowded |= node is before and len(chosen) <= 2
            elif (following := np.flatnonzero(fractional & (self.leaders >= 0))).size:
                # They follow without any flow changing. If the true power then breaks a limit, flows must.
                above = node.x[self.leaders[following]] > 0
                followed = self.fix(node, following, above)
                if followed is None or followed.objective > node.objective + coarse_tolerance:
                    followed = self.settled(node, coarse_tolerance) or followed
                node = followed or self.fix(node, following[:1], ~above[:1])
            elif fractional.any():
                chosen = np.flatnonzero(fractional)[:fine_batch]
                node, fine_batch = self._round(
                    node, chosen, self.rounding[chosen], coarse_tolerance, fine_batch
                )
            else:
                return node
        return None

    def to_nearest(self, node: Node | None, which: Array, loss: float) -> Node | None:
        """Round only these, each time for at most `loss`.

        It suits counts that rise in time, where the nearest is the median start.
        """
        while node is not None:
            values = node.x[self.columns]
            off = np.abs(values - values.round()) * which
            if off.max() <= _INTEGRAL:
                return node
            plain = np.flatnonzero((off > _INTEGRAL) & (off < _PLAIN))
            tried = self.branch(node, plain, values[plain], values[plain] % 1 > 0.5) if len(plain) else None
            if tried is not None and tried.objective <= node.objective + loss:
                node = tried
            else:
                chosen = np.array([off.argmax()])
                node = self._round(node, chosen, np.where(values[chosen] % 1 >= 0.5, 1, -1), loss, 1)[0]
        return None

    def settled(self, node: Node, tolerance: float) -> Node | None:
        """With the decisions held, the solver finds the best values of the binaries that follow them."""
        held, following = self.columns[self.decides], np.flatnonzero(self.leaders >= 0)
        problem = self.problem.fixing(held, node.x[held].round())
        problem = replace(problem, integer=problem.integer & (problem.rounding == 0))
        x = self.solver.solve(problem, Effort(self.deadline.left / 2, 0, tolerance / 4, _NODES)).x
        if x is None:
            return None
        chosen = np.append(np.flatnonzero(self.decides), following)
        freed = replace(node, lower=self.problem.lower[self.columns], upper=self.problem.upper[self.columns])
        return self.fix(freed, chosen, x[self.columns[chosen]].round())

    def _round(
        self, node: Node, chosen: Array, way: Array, tolerance: float, batch: int
    ) -> tuple[Node | None, int]:
        values = node.x[self.columns[chosen]]
        first = self.branch(node, chosen, values, way > 0)
        if first is not None and first.objective <= node.objective + tolerance:
            return first, batch * 2
        if len(chosen) > 1:
            return node, max(len(chosen) // 4, 1)
        other = self.branch(node, chosen, values, way < 0)
        return min(filter(None, (first, other)), key=lambda tried: tried.objective, default=None), batch
