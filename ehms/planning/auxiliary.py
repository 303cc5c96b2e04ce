"""Solves a model that only informs the plan. Its solution is not verified, and finding none is no error."""

from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.incumbent import Tolerance
from ehms.milp.search.lexicographic import lexicographic_search
from ehms.milp.solvers import Solver
from ehms.planning.formulate import Formulation
from ehms.series.grid import Array
from ehms.site.site import Site


def solve_auxiliary(
    site: Site, formulation: Formulation, solver: Solver, time_budget: float, deadline: Deadline
) -> Array | None:
    """Returns the solution, and also gives every variable of the model its value."""
    heuristic = formulation.heuristic(site, solver, {}, time_budget)
    weights, tolerance = formulation.shortfall_weights(site.ranks), Tolerance(tuning.AUXILIARY_GAP)
    try:
        x = lexicographic_search(heuristic, formulation.problem, weights, tolerance, deadline).x
    except NoResultError:
        return None
    formulation.model.milp.assign(x)
    return x
