import numpy as np

from ehms.domain.limit import Limit
from ehms.milp.search.warm_start import untouched_by_repair
from ehms.milp.solvers import highs
from ehms.planning.formulate import formulate_site
from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR
from tests.milp.cases import UNLIMITED, mill_due, untimed
from tests.sites import MONDAY, snapshot_of


def test_only_the_hours_around_a_new_limit_are_freed():
    site, prices = mill_due("1 t per day by 02:00"), [1, 2, *[3] * 6]
    previous = make_plan(site, snapshot_of(site, prices), untimed(gap=0))
    formulation = formulate_site(
        site, snapshot_of(site, prices, limits=(Limit("a", MONDAY, MONDAY + HOUR, 0),))
    )
    slacks = np.flatnonzero(sum(formulation.shortfall_weights(site.ranks).values()))
    problem = formulation.problem.fixing(slacks, 0 * slacks)
    stays = untouched_by_repair(problem, *formulation.columns_of(previous.setpoints()), highs, UNLIMITED)
    # The run moves from the first hour to the second, and two more are freed beside them.
    on = formulation.columns(formulation.model.setpoints["mill"]["on"])
    assert stays[on].tolist() == [False] * 4 + [True] * 4
