"""The primal heuristics, which find the first incumbent.

A re-plan gets a sequence of dives. The first fixes all integers at the previous plan's values, and each later
one fixes fewer. It ends as soon as the gap is closed, so a plan changes only where that gains something.
A dive through a whole large plant is slow and often ends without a solution, so that is left to `construct`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning, warm_start
from ehms.milp.search.branch_and_bound import is_small
from ehms.milp.search.diving import Diver, Node
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.rolling_horizon import RollingHorizon
from ehms.milp.search.rounding import best_first_dives, round_node
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


@dataclass(frozen=True, eq=False)
class PrimalHeuristic:
    solver: Solver
    previous: Array
    """Each column's value in the previous plan; NaN if it has none."""
    steps: Array
    """Each column's step; NaN if it has none."""
    time_budget: float
    """The seconds that may go into improving on a first solution."""
    proposed: Callable[[], Array]
    at_rest: Callable[[], Array]
    """Values like `previous`: what the assets propose by rules of their own, and the whole plant at rest."""
    money: float
    """About the most that a plan can cost."""
    may_rest: bool = False
    """Whether a plant at rest is better than no plan."""
    due: Deadline = field(default_factory=lambda: Deadline(np.inf))
    """When an urgent plan is wanted. From then on, only what would do lasting harm is searched further."""

    @property
    def is_replan(self) -> bool:
        return not np.isnan(self.previous).all()

    def suits_diving(self, problem: Problem) -> bool:
        count = problem.free_integers.sum()
        if problem.has_routes:
            return bool(count <= tuning.ROUTE_DIVE_MOST_INTEGERS)
        return bool(
            count <= (tuning.WARM_DIVE_MOST_INTEGERS if self.is_replan else tuning.DIVE_MOST_INTEGERS)
        )

    def is_near_relaxation(self, problem: Problem, x: Array, relaxed: Array | None) -> bool:
        """Whether a solution costs little more than that of the LP relaxation."""
        return relaxed is not None and bool(problem.cost @ (x - relaxed) <= tuning.NEAR_COST * self.money)

    def dive(self, incumbent: Incumbent, deadline: Deadline) -> None:
        problem = incumbent.problem
        if problem.polynomials:
            warm_start.complete(incumbent, self.previous, self.solver)
        elif deadline.left and self.suits_diving(problem):
            began, diver = time.monotonic(), self._diver(incumbent, deadline)
            if not problem.has_routes and not is_small(problem):
                lps = tuning.DEAD_END_LPS * self.is_replan
                diver.deadline = deadline.within(tuning.DEAD_END_SECONDS + lps * (time.monotonic() - began))
            if diver.root:
                self._dives(incumbent, diver, diver.root)

    def _diver(self, incumbent: Incumbent, deadline: Deadline) -> Diver:
        """Solves the LP relaxation, and tells the incumbent of it."""
        problem = incumbent.problem
        # A total over the horizon is integral once its terms are, and rounding it leads into dead ends.
        is_total = np.isnan(self.steps) & (problem.upper > 1)
        diver = Diver(replace(problem, integer=problem.integer & ~is_total), self.solver, deadline)
        incumbent.offer("the LP relaxation", None, diver.bound)
        incumbent.relaxed = diver.root.x if diver.root else incumbent.relaxed
        return diver

    def _dives(self, incumbent: Incumbent, diver: Diver, root: Node) -> None:
        # The second dive sets the taps afresh. It is quick and gains much, so the time budget spares it.
        unbudgeted, fruitless, found = 2 if diver.rounding.any() else 1, 0, list[Array]()
        gap = incumbent.tolerance.at(root.objective)
        fixings = warm_start.fixings(diver, self.previous, self.steps, lambda: bool(found))
        for attempt, fixed in enumerate(fixings):
            if is_extra := bool(found) and attempt >= unbudgeted:
                diver.deadline = diver.deadline.within(tuning.DIVING_TIME * self.time_budget)
            node = diver.fix(root, fixed, self.previous[diver.columns[fixed]]) if len(fixed) else root
            if node is not None and node.objective < incumbent.objective - tuning.DIVE_MIN_GAIN_GAPS * gap:
                if (x := round_node(diver, node, fixed, gap)) is not None:
                    found.append(x)
                fruitless += not incumbent.offer("diving", x) and is_extra
            if fruitless >= tuning.MAX_FRUITLESS_DIVES or not diver.deadline.left:
                break

    def construct(self, incumbent: Incumbent, values: Array | None, deadline: Deadline) -> None:
        """Fixes the integers that have `values`, and sets the others by a rolling horizon."""
        problem = incumbent.problem if values is None else incumbent.problem.fixing_integers(values)
        is_whole = bool((problem.free_integers == incumbent.problem.free_integers).all())
        if not is_whole or (relaxed := incumbent.relaxed) is None:
            root = self.solver.solve(problem.roughly_relaxed(), Effort(deadline.left))
            if is_whole:
                incumbent.relaxed = root.x
                incumbent.offer("the LP relaxation", None, root.bound)
            if (relaxed := root.x) is None:
                return
        rolling = RollingHorizon(problem, self.steps, self.money, self.solver, deadline)
        gap = incumbent.tolerance.at(problem.objective(relaxed))
        target = deadline.share(tuning.CAREFUL_TIME).within(tuning.CAREFUL_BUDGET * self.time_budget)
        incumbent.offer("rolling horizon", rolling.solve(relaxed, gap, target))

    def dive_through_routes(self, incumbent: Incumbent, on_solution: Callable[[], None]) -> None:
        if self.suits_diving(incumbent.problem):
            diver = self._diver(incumbent, incumbent.deadline.share(tuning.ROUTE_DIVE_TIME))
            for x in best_first_dives(diver, incumbent):
                incumbent.offer("diving", x)
                on_solution()

    def rest(self, incumbent: Incumbent) -> None:
        """Offers the plant at rest, which keeps every hard rule."""
        problem, deadline = incumbent.problem.fixing_integers(self.at_rest()), incumbent.deadline
        effort = Effort(deadline.left, 1.0, short_run=True, until=deadline)
        incumbent.offer("the plant at rest", self.solver.solve(problem, effort).x)
