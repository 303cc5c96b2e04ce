"""The one function that every command plans with."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import find_solver
from ehms.planning.bound import Bound
from ehms.planning.formulate import first_linearisation
from ehms.planning.linearise import SuccessiveLinearisation
from ehms.planning.lookahead.terminal_targets import with_terminal_targets
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.report import write_plan
from ehms.site.site import Site


def make_plan(site: Site, snapshot: Snapshot, options: Options) -> Plan:
    """Formulate, solve and verify. Raises NoResultError if that gives no verified plan."""
    name = "highs" if options.solver == "auto" else options.solver
    solver = find_solver(name)
    began, deadline = time.perf_counter(), Deadline(options.time_limit)
    snapshot = with_terminal_targets(site, snapshot, solver, deadline.share(0.3))
    linearisation = first_linearisation(site, snapshot)
    rounds = SuccessiveLinearisation(site, snapshot, options, linearisation)
    # The other core proves a bound meanwhile. A plan that only moves the last one on does without.
    wanted = any(own.approximated for own in site.assets.values()) and not (
        snapshot.previous and options.improve_for is not None
    )
    proof = Bound(site, snapshot, linearisation) if wanted else None
    with ThreadPoolExecutor(1) as other_core:
        proven = other_core.submit(proof.solve, {}, solver, deadline.left / 2) if proof else None
        best = first = rounds.run(solver, deadline.share(0.5) if options.exact else deadline)
    bound = -np.inf if first.approximate else best.bound
    if first.approximate and proof and proven:
        bound = (
            proof.solve(shortfalls, solver, deadline.left)
            if (shortfalls := proof.shortfalls(best))
            else proven.result()
        )
    if options.exact and first.curve_errors:
        linearisation.mode, linearisation.around = Mode.EXACT, best.result
        with contextlib.suppress(NoResultError):  # the plan that it started from still stands
            exact = rounds.run(find_solver("scip"), deadline, start=best)
            if exact.beats(best):
                best, name = exact, "scip"
            if not linearisation.has_feeder:
                bound = max(bound, exact.bound)
    seconds = time.perf_counter() - began
    return write_plan(site, best, bound, name, seconds)
