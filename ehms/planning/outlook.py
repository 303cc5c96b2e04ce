"""How high a peak is worth its price. A plan sees one day, but a kW of peak serves the rest of the month."""

from dataclasses import replace

import numpy as np

from ehms.core.guide import Mode
from ehms.core.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.formulate import first_guide, formulate_site
from ehms.planning.found import Tolerance
from ehms.planning.search import Search
from ehms.planning.solvers import Solver
from ehms.site.site import Site
from ehms.tariff.demand.physics import DemandCharge


def peak_aims(site: Site, sample: Snapshot, solver: Solver, deadline: Deadline) -> dict[str, float]:
    """Per demand charge, the best peak if the rest of its period is like the sample. Integers are relaxed."""
    formulation = formulate_site(site, sample, replace(first_guide(site, sample), mode=Mode.BOUND))
    problem = formulation.problem.relaxed()
    unknown, tiers = np.full(len(problem.cost), np.nan), formulation.tiers(site.ranks)
    try:
        x = Search(solver, unknown, unknown).run(problem, tiers, Tolerance(1e-3), deadline).x
    except NoResultError:  # each kW is then weighed against this plan's gain alone
        return {}
    assert x is not None
    return {
        name: round(float(x[formulation.columns(formulation.model.shared[name])][0]), 3)
        for name, asset in site.assets.items()
        if isinstance(asset, DemandCharge)
    }
