"""The primal heuristic: finds the first incumbent for an objective, by a sequence of warm-started dives.

The first dive fixes all integers at the previous plan's values, and each later dive fixes fewer. The sequence
ends as soon as the gap is closed, so a plan changes only where that gains something.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning, warm_start
from ehms.milp.search.branch_and_bound import branch_and_bound
from ehms.milp.search.decomposition import Decomposition, is_large
from ehms.milp.search.diving import Diver, Node
from ehms.milp.search.incumbent import Incumbent, Tolerance, logged
from ehms.milp.search.relax_and_fix import relax_and_fix_in_time
from ehms.milp.search.rounding import round_node
from ehms.milp.solvers import Solver
from ehms.series.grid import Array


@dataclass(frozen=True, eq=False)
class PrimalHeuristic:
    solver: Solver
    previous: Array
    """Each column's value in the previous plan; NaN if it has none."""
    steps: Array
    """Each column's step; NaN if it has none."""
    time_budget: float = np.inf
    """The seconds that may go into improving on a first solution."""
    is_coarse_start: bool = False
    """Whether `previous` is a plan in longer steps. It only helps to a first solution, and need not stay."""
    priority_loss_gaps: float = field(default_factory=lambda: tuning.PRIORITY_LOSS_GAPS)
    may_give_up: bool = False
    """Whether a problem that allows more shortfalls follows if this one gives no solution."""

    @property
    def is_replan(self) -> bool:
        return not (self.is_coarse_start or np.isnan(self.previous).all())

    def start(self, problem: Problem, tolerance: Tolerance, deadline: Deadline) -> tuple[Incumbent, Deadline]:
        """The first incumbent, and the deadline for improving on it."""
        if problem.polynomials:
            return warm_start.complete(problem, self.previous, self.solver, deadline), deadline
        if is_large(problem):
            decomposition = Decomposition(problem, self.steps, self.solver, deadline)
            incumbent = decomposition.solve(tolerance, partial(self._solve_part, deadline))
            return incumbent, deadline.within(self.time_budget)
        dives = _Dives(self, problem, tolerance, deadline)
        return dives.run(), dives.improve_until or deadline.within(self.time_budget)

    def _solve_part(
        self, deadline: Deadline, part: Problem, columns: Array, absolute_gap: float, share: Deadline
    ) -> Array | None:
        """Solves one part of a decomposition by diving, else by relax-and-fix, else by branch and bound."""
        tolerance, steps = Tolerance(0, tuning.PART_LOSS_GAPS * absolute_gap), self.steps[columns]
        heuristic = PrimalHeuristic(self.solver, self.previous[columns], steps, 0.0)
        incumbent = _Dives(heuristic, part, tolerance, deadline).run()
        # A poor solution of one part would raise the peak for all the other parts too.
        if not incumbent.within(tolerance):
            incumbent = relax_and_fix_in_time(incumbent, steps, absolute_gap, self.solver, share)
        if incumbent.x is None:
            short = deadline.share(tuning.PART_FALLBACK_TIME)
            incumbent = branch_and_bound(incumbent, tolerance, self.solver, short, tuning.SHORT_RUN_NODES)
        return incumbent.x


class _Dives:
    """One sequence of dives. Its time budget starts to run once there is a solution."""

    def __init__(
        self, heuristic: PrimalHeuristic, problem: Problem, tolerance: Tolerance, deadline: Deadline
    ) -> None:
        self.heuristic, self.tolerance, self.deadline = heuristic, tolerance, deadline
        began = deadline.left
        self.diver = Diver(problem, heuristic.solver, deadline)
        bound = self.diver.root.objective if self.diver.root else -np.inf
        self.incumbent = Incumbent(
            problem, None, bound, bound, began - deadline.left if self.diver.root else 0.0
        )
        self.absolute_gap = tolerance.at(bound)
        self.loss = self.absolute_gap
        """The absolute gap that rounding works to. It is wider if the previous plan is outdated."""
        self.cutoff = np.inf
        """No dive starts from an LP solution above this."""
        self.improve_until: Deadline | None = None

    @logged("diving")
    def run(self) -> Incumbent:
        heuristic, diver = self.heuristic, self.diver
        if (root := diver.root) is None:
            self.improve_until = self.deadline
            return self.incumbent
        if heuristic.may_give_up and heuristic.is_replan:
            seconds = tuning.DEAD_END_SECONDS + tuning.DEAD_END_LPS * self.incumbent.root_seconds
            diver.deadline = self.deadline.share(tuning.DEAD_END_TIME).within(heuristic.time_budget + seconds)
        # The second dive sets the taps afresh. It is quick and gains much, so the time budget spares it.
        unbudgeted, fruitless = 2 if diver.rounding.any() else 1, 0
        fixings = warm_start.fixings(
            diver, heuristic.previous, heuristic.steps, heuristic.is_coarse_start, self._has_solution
        )
        for attempt, fixed in enumerate(fixings):
            if self._has_solution() and attempt >= unbudgeted and self.improve_until is None:
                self._begin_improving(root)
                if self.incumbent.within(self.tolerance):
                    break
            node = diver.fix(root, fixed, heuristic.previous[diver.columns[fixed]]) if len(fixed) else root
            if node is not None and self._is_promising(node):
                has_gained = self._dive(node, fixed, self.loss)
                fruitless += self.improve_until is not None and not has_gained
            is_done = self.incumbent.within(self.tolerance) or fruitless >= tuning.MAX_FRUITLESS_DIVES
            if is_done or not diver.deadline.left:
                break
        return self.incumbent

    def _has_solution(self) -> bool:
        return self.incumbent.x is not None

    def _is_promising(self, node: Node) -> bool:
        must_beat = self.incumbent.objective - tuning.DIVE_MIN_GAIN_GAPS * self.absolute_gap
        return node.objective < min(must_beat, self.cutoff)

    def _dive(self, node: Node, fixed: Array, loss: float) -> bool:
        """Rounds a node to a solution, and returns whether that is the new incumbent."""
        before, heuristic = self.incumbent.x, self.heuristic
        x = round_node(self.diver, node, fixed, heuristic.steps, loss, heuristic.priority_loss_gaps)
        self.incumbent = self.incumbent.or_better(x)
        return self.incumbent.x is not before

    def _begin_improving(self, root: Node) -> None:
        """Starts the time budget, and chooses how to spend it by how far the incumbent is above the bound."""
        until = self.improve_until = self.deadline.within(self.heuristic.time_budget)
        gap, lp_seconds = self.incumbent.objective - root.objective, self.incumbent.root_seconds
        if self.heuristic.is_replan and not self.diver.problem.priority[self.diver.columns].any():
            is_outdated = gap > tuning.OUTDATED_GAPS * self.absolute_gap
            if is_outdated and until.left > tuning.OUTDATED_DIVE_LPS * lp_seconds:
                self.cutoff = root.objective + tuning.OUTDATED_GAP_SHARE * gap
                self.loss = max(
                    tuning.OUTDATED_GAP_SHARE * gap, tuning.OUTDATED_MIN_LOSS_GAPS * self.absolute_gap
                )
            elif until.left > tuning.REGRET_DIVE_LPS * lp_seconds:
                self.diver.deadline = until
                self._dive_in_regret_windows(root)
        gets_all_time = self.heuristic.is_coarse_start or self.loss > self.absolute_gap
        self.diver.deadline = until.share(1 if gets_all_time else tuning.DIVING_TIME)

    def _dive_in_regret_windows(self, root: Node) -> None:
        """Dives again in the hours of highest regret, where LNS finds nothing under a tight peak."""
        diver, steps = self.diver, self.heuristic.steps
        regret = diver.problem.cost * (self.incumbent.x - root.x)
        for first, last in warm_start.regret_windows(regret, steps, self.absolute_gap):
            assert self.incumbent.x is not None
            fixed = np.flatnonzero((steps[diver.columns] < first) | (steps[diver.columns] > last))
            node = diver.fix(root, fixed, self.incumbent.x[diver.columns[fixed]].round())
            if node is not None and node.objective < self.incumbent.objective - self.absolute_gap:
                self._dive(node, fixed, self.absolute_gap)
