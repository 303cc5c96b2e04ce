"""How high a peak is worth its price. A plan sees one day, but a kW of peak serves the rest of the month."""

from ehms.core.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.formulate import formulate_site
from ehms.planning.found import Tolerance
from ehms.planning.search import Search
from ehms.planning.solvers import Solver
from ehms.site.site import Site
from ehms.tariff.demand.physics import DemandCharge

_TOLERANCE = Tolerance(0.003)


def peak_aims(
    site: Site, sample: Snapshot, solver: Solver, patience: float, deadline: Deadline
) -> dict[str, float]:
    """Per demand charge, the best peak if the rest of its period is like the sample."""
    formulation = formulate_site(site, sample)
    search = Search(solver, *formulation.columns_of({}), patience)
    try:
        x = search.run(formulation.problem, formulation.tiers(site.ranks), _TOLERANCE, deadline).x
    except NoResultError:  # each kW is then weighed against this plan's gain alone
        return {}
    assert x is not None
    return {
        name: round(float(x[formulation.columns(formulation.model.shared[name])][0]), 3)
        for name, asset in site.assets.items()
        if isinstance(asset, DemandCharge)
    }
