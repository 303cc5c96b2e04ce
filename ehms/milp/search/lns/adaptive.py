"""Adaptive large neighbourhood search (LNS): frees some of the incumbent's integers, and solves for them.

A neighbourhood grows while the solver finishes it in time, and shrinks when it does not. Those that have
gained lately get more of the time. While nothing gains, each solve gets longer.
"""

import time
from dataclasses import dataclass

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.lns.neighbourhoods import Neighbourhoods, Ranking
from ehms.milp.solvers import Effort, Solver
from ehms.series.grid import Array


@dataclass
class _Neighbourhood:
    name: str
    rank: Ranking
    size: float
    spent: float = 0.0
    """Its seconds so far. Those of a solve that gained count for less."""


class LargeNeighbourhoodSearch:
    def __init__(self, incumbent: Incumbent, steps: Array, solver: Solver) -> None:
        """`steps` has each column's step, or NaN."""
        around = Neighbourhoods(incumbent, steps)
        self.incumbent, self.solver, self.columns = incumbent, solver, around.columns
        self.seconds, self.most = 0.0, tuning.LNS_MOST_SHARE * len(self.columns)
        first = min(tuning.LNS_FIRST_SIZE, self.most)
        self.neighbourhoods = [_Neighbourhood(*named, first) for named in around.rankings.items()]

    @property
    def has_neighbourhoods(self) -> bool:
        return self.most >= 1

    def run(self, deadline: Deadline, stall: float = np.inf) -> None:
        """It ends early after `stall` seconds without a gain."""
        if not self.seconds and self.incumbent.x is not None and deadline.left:
            began = time.monotonic()
            polish(self.incumbent, self.incumbent.x, self.solver)
            self.seconds = max(tuning.LNS_SECONDS, tuning.LNS_LPS * (time.monotonic() - began))
        gained, stall = time.monotonic(), max(stall, tuning.LNS_STALL_SOLVES * self.seconds)
        while (
            self.has_neighbourhoods
            and self.incumbent.x is not None
            and deadline.left
            and time.monotonic() < gained + stall
        ):
            if self._solve(
                min(self.neighbourhoods, key=lambda choice: choice.spent), self.incumbent.x, deadline
            ):
                gained = time.monotonic()

    def _solve(self, chosen: _Neighbourhood, x: Array, deadline: Deadline) -> bool:
        incumbent, problem, began = self.incumbent, self.incumbent.problem, time.monotonic()
        fixed = self.columns[np.argsort(chosen.rank(), kind="stable")[round(chosen.size) :]]
        gap, seconds = tuning.LNS_GAPS * incumbent.absolute_gap, min(self.seconds, deadline.left)
        effort = Effort(seconds, 0, gap, None, x, skip_sub_mips=True, short_run=True, until=deadline)
        found = self.solver.solve(problem.fixing(fixed, x[fixed].round()), effort).x
        before = problem.objective(x)
        gain = 0.0 if found is None else before - problem.objective(found)
        is_real = gain > tuning.LNS_LEAST_GAIN * abs(before)
        has_gained = is_real and incumbent.offer(f"LNS, {chosen.name}", found) and gain > gap
        took = time.monotonic() - began
        chosen.spent += took * (tuning.LNS_GAIN_DISCOUNT if has_gained else 1)
        if took >= self.seconds:
            chosen.size = max(chosen.size / tuning.LNS_GROWTH**2, 1)
        else:
            times = (not has_gained) + 2 * (took < self.seconds / 2)
            chosen.size = min(chosen.size * tuning.LNS_GROWTH**times, self.most)
        if not has_gained:
            self.seconds += tuning.LNS_SECONDS_GROWTH * took
        return has_gained


def polish(incumbent: Incumbent, x: Array, solver: Solver) -> None:
    """Offers the best solution with the integers of `x`."""
    if incumbent.problem.polynomials or not incumbent.deadline.left:
        return
    problem = incumbent.problem.fixing_integers(x.round())
    incumbent.offer("the same integers", solver.solve(problem, Effort(incumbent.deadline.left)).x)
