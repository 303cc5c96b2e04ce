"""Rolling horizon: makes a relaxed solution integral, a few hours of one production line at a time.

Each part is a small problem. The past is fixed, and the hours after the part are relaxed. Beyond those the
relaxed solution stands, and the part pays a price for missing its stocks and totals. So the time grows only
in proportion to the plant and the horizon, and a part seldom has no solution.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.diving import Diver
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


@dataclass(frozen=True)
class _Part:
    line: int
    first: float
    after: float


class RollingHorizon:
    def __init__(
        self, problem: Problem, steps: Array, money: float, solver: Solver, deadline: Deadline
    ) -> None:
        """`money` is about the most that a plan can cost."""
        self.problem, self.steps, self.money, self.solver, self.deadline = (
            problem,
            steps,
            money,
            solver,
            deadline,
        )
        self.sizes = abs(problem.rows)
        self.timed = problem.free_integers & ~np.isnan(steps)

    def solve(self, relaxed: Array, absolute_gap: float, target: Deadline) -> Array | None:
        """Solves the parts in turn. They are rounded in a hurry while the last would end after `target`."""
        x, parts, began = relaxed.copy(), self._split(), self.deadline.left
        for index, part in enumerate(parts):
            each = (began - self.deadline.left + tuning.PART_SECONDS) / (index + 1)
            is_hurried = each * (len(parts) - index) > target.left
            gap = absolute_gap * tuning.PART_GAPS[is_hurried] / len(parts)
            end = part.after + tuning.PART_LOOKAHEAD_STEPS[is_hurried]
            # A part without a solution is solved again together with those before it.
            tries = (
                replace(part, first=other.first) for other in parts[index::-1] if other.line == part.line
            )
            if not any(self.deadline.left and self._solve_part(tried, end, x, gap) for tried in tries):
                return None
        fixed = np.flatnonzero(self.timed)
        effort = Effort(self.deadline.left, tuning.COMPLETION_GAP, until=self.deadline)
        return self.solver.solve(self.problem.fixing(fixed, x[fixed].round()), effort).x

    def _split(self) -> list[_Part]:
        """The columns that all lines share, such as a battery's, come last."""
        end, parts = self.steps[self.timed].max(initial=0) + 1, []
        effort = self.timed * 1.0
        effort[self.problem.indicators[0]] *= tuning.INDICATOR_EFFORT
        for line in sorted(set(self.problem.line[self.timed].tolist()), key=lambda line: (line == -1, line)):
            count = effort[self.problem.line == line].sum()
            pieces = round(min(count / tuning.PART_INTEGERS, end / tuning.PART_LEAST_STEPS))
            edges = np.linspace(0, end, max(pieces, 1) + 1).round()
            parts += [_Part(line, first, after) for first, after in pairwise(edges)]
        return parts

    def _solve_part(self, part: _Part, end: float, x: Array, absolute_gap: float) -> bool:
        """Writes the part's solution into `x`, if it has one."""
        small, free = self._problem_of(part, end, x)
        diver = Diver(small, self.solver, self.deadline)
        node = diver.dive(diver.root, absolute_gap)
        solution = node.x if node else None
        if solution is None and diver.root:
            effort = Effort(
                self.deadline.left, 0, absolute_gap, tuning.PART_NODES, short_run=True, until=self.deadline
            )
            solution = self.solver.solve(small, effort).x
        if solution is not None:
            x[free] = solution[: free.sum()]
        return solution is not None

    def _problem_of(self, part: _Part, end: float, x: Array) -> tuple[Problem, Array]:
        """The part's problem, and the mask of its columns in the whole one."""
        problem, steps = self.problem, self.steps
        is_near = np.isin(problem.line, (part.line, -1)) & (problem.lower < problem.upper)
        free, later = is_near & ~(steps < part.first) & ~(steps >= end), is_near & (steps >= end)
        rows, crosses = self.sizes @ free > 0, self.sizes @ later > 0
        # Of the rows that reach beyond the end, those on switching are left out, and those on amounts priced.
        is_amount = free & ~problem.integer & (problem.upper != 1)
        priced = rows & crosses & (self.sizes @ is_amount > 0)
        rows &= priced | ~crosses
        integer = self.timed & (problem.line == part.line) & (steps < part.after)
        small = replace(problem, integer=integer).part(free, rows, x)
        spans = problem.upper - problem.lower
        spans = np.where(np.isfinite(spans), spans, np.maximum(np.abs(x), 1))
        price = tuning.TRACKING_PRICE * self.money / (self.sizes @ (spans * free))[priced]
        missed = sp.eye_array(int(rows.sum()), format="csc")[:, priced[rows]]
        elastic = sp.hstack([small.rows, missed, -missed], format="csr")
        return replace(small.with_columns(np.tile(price, 2)), rows=elastic), free
