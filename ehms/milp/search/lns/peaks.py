"""Lowers a peak that the incumbent reaches in many steps.

No neighbourhood holds all those steps, so LNS sees no gain in lowering any of them. Here the peak is capped,
and each step pays for what it passes the cap by. LNS can then remove the excess one step at a time.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Incumbent
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch, polish
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.series.grid import Array


def _relaxed(incumbent: Incumbent) -> Array:
    """Until the LP relaxation is solved, the lower bounds stand in. That of a peak is what is paid for."""
    return np.maximum(incumbent.problem.lower, 0) if incumbent.relaxed is None else incumbent.relaxed


def raised_peaks(incumbent: Incumbent, steps: Array) -> Array:
    """The columns that bound many rows from above, and lie clearly higher than in the LP relaxation."""
    problem, x, relaxed = incumbent.problem, incumbent.x, _relaxed(incumbent)
    if x is None:
        return np.zeros(0, int)
    is_peak = np.isnan(steps) & ~problem.integer & ((problem.rows < 0).sum(axis=0) >= tuning.PEAK_LEAST_ROWS)
    return np.flatnonzero(is_peak & (x - relaxed > tuning.PEAK_LEAST_RISE * np.abs(x) + tuning.AT_BOUND))


def lower_peaks(incumbent: Incumbent, heuristic: PrimalHeuristic, share: float, deadline: Deadline) -> None:
    """The cap lies this share of the way from the incumbent's peak to that of the LP relaxation."""
    problem, x, relaxed, steps = incumbent.problem, incumbent.x, _relaxed(incumbent), heuristic.steps
    peaks = raised_peaks(incumbent, steps)
    assert x is not None
    upper = problem.upper.copy()
    upper[peaks] = x[peaks] - share * (x - relaxed)[peaks]
    rows, of_peak = (problem.rows[:, peaks] < 0).nonzero()
    excess = -sp.eye_array(len(problem.row_upper), format="csc")[:, rows]
    capped = replace(problem, upper=upper).with_columns(heuristic.money / x[peaks][of_peak])
    capped = replace(capped, rows=sp.hstack([problem.rows, excess], format="csr"))
    timed = abs(problem.rows[rows]).sign() @ sp.diags_array(np.nan_to_num(steps))
    trial = Incumbent(capped, incumbent.tolerance, deadline, is_logged=False)
    until = trial.deadline.share(1)
    trial.relaxed = np.append(x, np.zeros(len(rows)))  # so the regret lies in the steps with an excess
    polish(trial, trial.relaxed, heuristic.solver)
    trial.on_solution = lambda: (
        None if trial.x is None or trial.x[len(x) :].max() > tuning.AT_BOUND else until.end()
    )
    search = LargeNeighbourhoodSearch(trial, np.append(steps, timed.max(axis=1).toarray()), heuristic.solver)
    search.run(until, tuning.LNS_STALL_SECONDS)
    if trial.x is not None:
        polish(incumbent, trial.x[: len(x)], heuristic.solver)
