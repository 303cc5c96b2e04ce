"""Improves the incumbent on the first core: by LNS, and by a lower peak or a restart when LNS stalls."""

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


def improve(incumbent: Incumbent, heuristic: PrimalHeuristic, until: Deadline, stall: float = np.inf) -> None:
    """It ends early after `stall` seconds without a better solution."""
    solver, seconds, shares = heuristic.solver, tuning.LNS_STALL_SECONDS, cycle(tuning.PEAK_LOWERINGS)
    if is_small(incumbent.problem):
        branch_and_bound(incumbent, solver, until)
        return
    search = LargeNeighbourhoodSearch(incumbent, heuristic.steps, solver)
    if not (solver.IS_CONCURRENT and search.has_neighbourhoods):
        search.run(until.share(tuning.LNS_TIME), seconds)
        branch_and_bound(incumbent, solver, until)
        return
    restarts = list(tuning.RESTART_CARE)
    while until.left and (left := incumbent.improved + stall - time.monotonic()) > 0:
        search.run(until, min(seconds, left))
        before = incumbent.objective
        if until.left and len(raised_peaks(incumbent, heuristic.steps)):
            lower_peaks(incumbent, heuristic, next(shares), until)
        is_quick = tuning.RESTART_LPS * incumbent.root_seconds < until.left
        if restarts and is_quick and incumbent.objective == before:
            _restart(incumbent, heuristic, restarts.pop(0), until)
        seconds *= 1 if incumbent.objective < before else 2


def _restart(incumbent: Incumbent, heuristic: PrimalHeuristic, care: float, until: Deadline) -> None:
    """A solution from scratch may lie in a better valley, even if it costs more at first."""
    trial = Incumbent(incumbent.problem, incumbent.tolerance, until, is_logged=False)
    trial.relaxed = incumbent.relaxed
    heuristic.restart(trial, care, until.share(tuning.RESTART_TIME))
    search = LargeNeighbourhoodSearch(trial, heuristic.steps, heuristic.solver)
    search.run(until.share(tuning.RESTART_TIME), tuning.LNS_STALL_SECONDS)
    incumbent.offer("a restart", trial.x)
