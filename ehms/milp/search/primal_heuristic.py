"""The primal heuristics, which find the first incumbent.

A re-plan gets a sequence of dives. The first fixes all integers at the previous plan's values, and each later
one fixes fewer. It ends as soon as the gap is closed, so a plan changes only where that gains something.
A dive through a whole large plant is slow and often ends without a solution, so that is left to `construct`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning, warm_start
from ehms.milp.search.diving import Diver
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.rolling_horizon import RollingHorizon
from ehms.milp.search.rounding import round_node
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

    @property
    def is_replan(self) -> bool:
        return not np.isnan(self.previous).all()

    def suits_diving(self, problem: Problem) -> bool:
        count = problem.free_integers.sum()
        if problem.priority.any():
            return bool(count <= tuning.ROUTE_DIVE_MOST_INTEGERS)
        return bool(
            count <= (tuning.WARM_DIVE_MOST_INTEGERS if self.is_replan else tuning.DIVE_MOST_INTEGERS)
        )

    def dive(self, incumbent: Incumbent, deadline: Deadline) -> Deadline:
        """Returns the end of the time budget, which begins with the first solution that this finds."""
        problem, until = incumbent.problem, None
        if problem.polynomials:
            warm_start.complete(incumbent, self.previous, self.solver)
            return incumbent.deadline
        if deadline.left and self.suits_diving(problem):
            # A total over the horizon is integral once its terms are, and rounding it leads into dead ends.
            is_total = np.isnan(self.steps) & (problem.upper > 1)
            began = time.monotonic()
            diver = Diver(replace(problem, integer=problem.integer & ~is_total), self.solver, deadline)
            incumbent.offer("the LP relaxation", None, diver.bound)
            until = self._dives(incumbent, diver, time.monotonic() - began)
        return until or incumbent.deadline.within(self.time_budget)

    def _dives(self, incumbent: Incumbent, diver: Diver, root_seconds: float) -> Deadline | None:
        if (root := diver.root) is None:
            return None
        incumbent.relaxed = root.x
        if not diver.problem.priority.any():
            diver.deadline = diver.deadline.within(
                tuning.DEAD_END_SECONDS + tuning.DEAD_END_LPS * root_seconds
            )
        # The second dive sets the taps afresh. It is quick and gains much, so the time budget spares it.
        unbudgeted, fruitless = 2 if diver.rounding.any() else 1, 0
        gap, until, found = incumbent.tolerance.at(root.objective), None, list[Array]()
        for attempt, fixed in enumerate(
            warm_start.fixings(diver, self.previous, self.steps, lambda: bool(found))
        ):
            if found and attempt >= unbudgeted and until is None:
                until = incumbent.deadline.within(self.time_budget)
                diver.deadline = until.share(tuning.DIVING_TIME)
            node = diver.fix(root, fixed, self.previous[diver.columns[fixed]]) if len(fixed) else root
            if node is not None and node.objective < incumbent.objective - tuning.DIVE_MIN_GAIN_GAPS * gap:
                x = round_node(diver, node, fixed, gap)
                found.extend([] if x is None else [x])
                fruitless += not incumbent.offer("diving", x) and until is not None
            if fruitless >= tuning.MAX_FRUITLESS_DIVES or not diver.deadline.left:
                break
        return until

    def construct(self, incumbent: Incumbent, values: Array | None, deadline: Deadline) -> None:
        """Fixes the integers that have `values`, and sets the others by a rolling horizon."""
        problem = incumbent.problem
        if values is not None:
            fixed = np.flatnonzero(problem.integer & ~np.isnan(values))
            problem = problem.fixing(fixed, values[fixed])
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
        incumbent.offer("rolling horizon", rolling.solve(relaxed, gap))

    def rest(self, incumbent: Incumbent) -> None:
        """A plant at rest keeps every hard rule."""
        problem, values, deadline = incumbent.problem, self.at_rest(), incumbent.deadline
        fixed = np.flatnonzero(problem.integer & ~np.isnan(values))
        effort = Effort(deadline.left, 1.0, short_run=True, until=deadline)
        incumbent.offer(
            "the plant at rest", self.solver.solve(problem.fixing(fixed, values[fixed]), effort).x
        )
