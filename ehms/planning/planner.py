"""The one function that every command plans with."""

import contextlib
import time

import numpy as np

from ehms.core.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.formulate import Formulation, formulate_site
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.report import write_plan
from ehms.planning.search import Search
from ehms.planning.solvers import find_solver
from ehms.planning.steady import steadied
from ehms.planning.verify import verify
from ehms.series.grid import Array
from ehms.site.site import Site

# Steadying is two small LPs, worth a moment even when the search has used up its time.
_STEADYING_SECONDS = 2.0


def make_plan(site: Site, snapshot: Snapshot, options: Options) -> Plan:
    """Formulate, solve and verify. Raises NoResultError if that gives no verified plan."""
    name = "highs" if options.solver == "auto" else options.solver
    solver = find_solver(name)
    began, deadline = time.perf_counter(), Deadline(options.time_limit)
    formulation = formulate_site(site, snapshot)
    previous, steps = _plan_in_force(formulation, snapshot)
    tiers = {rank: formulation.shortfall(rank) for rank in site.ranks}
    search = Search(solver, previous, steps)
    found = search.run(formulation.problem, tiers, options.gap, deadline)
    assert found.x is not None
    columns = list(formulation.setpoint_columns.values())
    seconds = max(deadline.left, _STEADYING_SECONDS)
    x = steadied(found.problem, found.x, columns, previous, solver, seconds)
    if x is found.x:
        # The misses were held at a level that only the integer tolerance reaches, with a machine that is
        # off running a trickle. Rank them again with the integers whole.
        integers = np.flatnonzero(formulation.problem.integer)
        whole = formulation.problem.fixing(integers, x[integers].round())
        with contextlib.suppress(NoResultError):  # the verifier then judges the first solution
            exact = search.run(whole, tiers, 0.0, Deadline(seconds))
            assert exact.x is not None
            x = steadied(exact.problem, exact.x, columns, previous, solver, seconds)
    accepted = formulation.accepted_misses(x)
    ledger = verify(site, snapshot, formulation.setpoints(x), accepted)
    # Margins can make the objective exceed the bill; the bound must be one on the bill.
    bound = found.bound - max(found.problem.objective(x) - sum(ledger.costs.values()), 0)
    return write_plan(site, ledger, accepted, bound, name, time.perf_counter() - began)


def _plan_in_force(formulation: Formulation, snapshot: Snapshot) -> tuple[Array, Array]:
    previous, steps = np.full(len(formulation.problem.cost), np.nan), np.zeros(len(formulation.problem.cost))
    for (asset, name), columns in formulation.setpoint_columns.items():
        previous[columns] = snapshot.previous.get(asset, {}).get(name, np.nan)
        steps[columns] = np.arange(len(columns))
    return previous, steps
