"""Finds a good integer solution fast, by rounding up a few variables at a time and solving the LP again.

The relaxation of a plant model is usually as cheap as its optimum, so the solvers' time goes into finding a
plan rather than proving it. On the flour mill a dive takes a twentieth of that time.
"""

from dataclasses import dataclass

import numpy as np

from ehms.core.problem import Problem
from ehms.planning.deadline import Deadline
from ehms.planning.solvers import Solver
from ehms.series.grid import Array

_INTEGRAL = 1e-6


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
        self.deadline = deadline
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

    def dive(self, node: Node | None, tolerance: float) -> Node | None:
        """Round on from a node. A batch that costs more than `tolerance` is taken back and made smaller."""
        batch = 8
        while node is not None:
            values = node.x[self.columns]
            fractional = np.flatnonzero(np.abs(values - values.round()) > _INTEGRAL)
            if not len(fractional):
                return node
            chosen = fractional[np.argsort(-(values[fractional] % 1), kind="stable")[:batch]]
            up = self.fix(node, chosen, np.ceil(values[chosen]))
            if up is not None and up.objective <= node.objective + tolerance:
                node, batch = up, batch * 2
            elif len(chosen) > 1:
                batch = max(len(chosen) // 4, 1)
            else:
                down = self.fix(node, chosen, np.floor(values[chosen]))
                node = min(filter(None, (up, down)), key=lambda way: way.objective, default=None)
        return None
