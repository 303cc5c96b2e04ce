"""Solves a model that only informs the plan, and so need be neither verified nor found."""

from ehms.errors import NoResultError
from ehms.planning.deadline import Deadline
from ehms.planning.formulate import Formulation
from ehms.planning.search.first import Starter
from ehms.planning.search.found import Tolerance
from ehms.planning.search.ranks import search
from ehms.planning.solvers import Solver
from ehms.series.grid import Array
from ehms.site.site import Site

_TOLERANCE = Tolerance(0.003)


def solved_aside(
    site: Site, formulation: Formulation, solver: Solver, patience: float, deadline: Deadline
) -> Array | None:
    """Also gives every variable its value."""
    starter = Starter(solver, *formulation.columns_of({}), patience)
    try:
        x = search(starter, formulation.problem, formulation.tiers(site.ranks), _TOLERANCE, deadline).x
    except NoResultError:
        return None
    assert x is not None
    formulation.assign(x)
    return x
