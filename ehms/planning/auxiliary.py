"""Solves a model that only informs the plan, and so need be neither verified nor found."""

from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search.incumbent import Tolerance
from ehms.milp.search.lexicographic import lexicographic_search
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.milp.solvers import Solver
from ehms.planning.formulate import Formulation
from ehms.series.grid import Array
from ehms.site.site import Site

_TOLERANCE = Tolerance(0.003)


def solve_auxiliary(
    site: Site, formulation: Formulation, solver: Solver, time_budget: float, deadline: Deadline
) -> Array | None:
    """Also gives every variable its value."""
    heuristic = PrimalHeuristic(solver, *formulation.columns_of({}), time_budget)
    try:
        x = lexicographic_search(
            heuristic, formulation.problem, formulation.shortfall_weights(site.ranks), _TOLERANCE, deadline
        ).x
    except NoResultError:
        return None
    assert x is not None
    formulation.model.milp.assign(x)
    return x
