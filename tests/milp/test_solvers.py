import numpy as np
import pytest
import scipy.sparse as sp

from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, find_solver
from tests.milp.cases import UNLIMITED


@pytest.fixture(params=["highs", "scip"])
def solver(request):
    return find_solver(request.param)


def binaries(cost, rows, lower, upper):
    count = len(cost)
    lower, upper = np.array(lower, float), np.array(upper, float)
    return Problem(
        np.array(cost, float), 10.0, sp.csr_array(np.array(rows, float)), lower, upper,
        np.zeros(count), np.ones(count), np.ones(count, bool), np.zeros(count), np.zeros(count),
        np.zeros(count), np.zeros(count), np.zeros(len(rows), bool),
    )  # fmt: skip


KNAPSACK = binaries([-3, -2], [[2, 2]], [-np.inf], [3])


def market_split():
    """Equations with a known solution that no heuristic stumbles on."""
    random = np.random.default_rng(0)
    rows, x = random.integers(1, 100, (6, 50)), random.integers(0, 2, 50) * 1.0
    return binaries(random.random(50), rows, rows @ x, rows @ x), x


def test_the_optimum_and_its_bound_include_the_offset(solver):
    result = solver.solve(KNAPSACK, Effort(UNLIMITED))
    assert (result.x.tolist(), result.bound) == (pytest.approx([1, 0]), pytest.approx(7))


def test_a_relaxation_follows_its_bounds(solver):
    relaxation = solver.relax(KNAPSACK)
    assert relaxation.solve(np.zeros(2), np.ones(2), UNLIMITED).bound == pytest.approx(6)
    assert relaxation.solve(np.ones(2), np.ones(2), UNLIMITED).x is None
    assert relaxation.solve(np.array([0, 1.0]), np.ones(2), UNLIMITED).bound == pytest.approx(6.5)


def test_a_row_without_variables_that_cannot_hold_is_infeasible(solver):
    problem = binaries([1, 1], [[0, 0]], [1], [np.inf])
    for stated in (problem, problem.relaxed()):
        result = solver.solve(stated, Effort(UNLIMITED))
        assert (result.x, result.bound) == (None, np.inf)
    assert solver.relax(problem).solve(np.zeros(2), np.ones(2), UNLIMITED).x is None


@pytest.mark.parametrize("effort", [Effort(0), Effort(UNLIMITED, nodes=1)], ids=["no time", "one node"])
def test_no_solution_at_a_limit_is_neither_zeros_nor_infeasible(solver, effort):
    result = solver.solve(market_split()[0], effort)
    assert result.x is None
    assert result.bound < np.inf


def test_a_start_solution_is_taken(solver):
    problem, x = market_split()
    assert solver.solve(problem, Effort(UNLIMITED, gap=1, start=x)).x == pytest.approx(x)
