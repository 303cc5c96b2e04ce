"""The one function that every command plans with."""

import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.solvers import find_solver
from ehms.planning.bound import Bound
from ehms.planning.formulate import first_linearisation
from ehms.planning.linearise import SuccessiveLinearisation
from ehms.planning.lookahead.terminal_targets import with_terminal_targets
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.report import write_plan
from ehms.site.site import Site

log = logging.getLogger(__name__)


def make_plan(site: Site, snapshot: Snapshot, options: Options) -> Plan:
    """Formulate, solve and verify. Raises NoResultError if that gives no verified plan."""
    name = "highs" if options.solver == "auto" else options.solver
    solver = find_solver(name)
    began, deadline = time.perf_counter(), Deadline(options.time_limit)
    snapshot = with_terminal_targets(site, snapshot, solver, deadline.share(tuning.LOOKAHEAD_TIME))
    linearisation = first_linearisation(site, snapshot)
    rounds = SuccessiveLinearisation(site, snapshot, options, linearisation)
    # An approximate model gives no true bound, so the other core computes one. A re-plan skips that.
    is_replan = snapshot.previous and options.improve_for is not None
    needs_bound = any(asset.approximated for asset in site.assets.values()) and not is_replan
    relaxation = Bound(site, snapshot, linearisation) if needs_bound else None
    with ThreadPoolExecutor(1) as other_core:
        seconds = tuning.BOUND_TIME * deadline.left
        proven = other_core.submit(relaxation.solve, {}, solver, seconds) if relaxation else None
        best = rounds.run(solver, deadline.share(tuning.EXACT_FIRST_PASS_TIME) if options.exact else deadline)
    bound = -np.inf if best.approximate else best.bound
    if best.approximate and relaxation and proven:
        shortfalls = relaxation.shortfalls(best)
        bound = relaxation.solve(shortfalls, solver, deadline.left) if shortfalls else proven.result()
        bound -= best.penalty
    if options.exact and best.curve_errors:
        log.debug("solving again with the exact curves")
        linearisation.mode, linearisation.around = Mode.EXACT, best.result
        with contextlib.suppress(NoResultError):  # the piecewise linear plan still stands
            exact = rounds.run(find_solver("scip"), deadline, start=best)
            if exact.beats(best):
                best, name = exact, "scip"
            if not linearisation.has_feeder:
                bound = max(bound, exact.bound)
    seconds = time.perf_counter() - began
    log.debug("planned: objective %.8g, bound %.8g, %.3f s", best.objective, bound, seconds)
    return write_plan(site, best, bound, name, seconds)
