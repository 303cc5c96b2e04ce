import cvxpy as cp
import numpy as np
import pytest

from ehms.milp.affine import Reader
from ehms.planning.formulate import formulate_site
from ehms.series.grid import TimeGrid
from ehms.site.loading import examples, load_site
from tests.sites import MONDAY


@pytest.mark.parametrize("name", examples())
def test_the_matrices_mean_what_cvxpy_means(name):
    site = load_site(name)
    formulation = formulate_site(
        site, site.snapshot(TimeGrid.covering(MONDAY, site.control.step, 86400, site.zone))
    )
    model, problem = formulation.model, formulation.problem
    x = np.random.default_rng(0).normal(size=len(problem.cost))
    for block in model.milp.variables:
        block.variable.save_value(x[formulation.columns(block.variable)])
    constraints = [block.constraint for block in model.milp.rows]
    excess = np.concatenate([np.ravel(rule.expr.value) for rule in constraints])
    assert problem.rows @ x - problem.row_upper == pytest.approx(excess, rel=1e-9, abs=1e-7)
    equal = np.concatenate(
        [np.full(rule.size, isinstance(rule, cp.constraints.Equality)) for rule in constraints]
    )
    assert (np.isfinite(problem.row_lower) == equal).all()
    assert problem.objective(x) == pytest.approx(
        sum(float(np.sum(model.value(cost))) for cost in model.milp.costs)
    )


def test_what_is_not_linear_is_refused():
    x = cp.Variable(2)
    for expression in (cp.multiply(x, x), cp.abs(x), 1 / x):
        with pytest.raises(TypeError, match="must be linear"):
            Reader({x.id: 0})(expression)
