"""Improves the incumbent on the first core: by LNS, and by lowering its peaks whenever LNS stalls."""

import time
from itertools import cycle

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.branch_and_bound import branch_and_bound, is_small
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch
from ehms.milp.search.lns.peaks import lower_peaks, raised_peaks
from ehms.milp.search.primal_heuristic import PrimalHeuristic


class Improvement:
    def __init__(self, incumbent: Incumbent, heuristic: PrimalHeuristic) -> None:
        self.incumbent, self.heuristic, self.solver = incumbent, heuristic, heuristic.solver
        self.search = LargeNeighbourhoodSearch(incumbent, heuristic.steps, heuristic.solver)
        self.lowerings = cycle(tuning.PEAK_LOWERINGS)

    def run(self, until: Deadline, stall: float = np.inf) -> None:
        """It ends early after `stall` seconds without a better solution."""
        incumbent, seconds = self.incumbent, tuning.LNS_STALL_SECONDS
        if is_small(incumbent.problem):
            branch_and_bound(incumbent, self.solver, until)
        elif not (self.solver.IS_CONCURRENT and self.search.has_neighbourhoods):
            self.search.run(until.share(tuning.LNS_TIME), seconds)
            branch_and_bound(incumbent, self.solver, until)
        else:
            while until.left and (left := incumbent.improved + stall - time.monotonic()) > 0:
                self.search.run(until, min(seconds, left))
                before = incumbent.objective
                if until.left and len(raised_peaks(incumbent, self.heuristic.steps)):
                    lower_peaks(incumbent, self.heuristic, next(self.lowerings), until)
                seconds *= 1 if incumbent.objective < before else 2
