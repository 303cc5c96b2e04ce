import numpy as np
import pytest

from ehms.domain.terminal_targets import TerminalTargets
from ehms.planning.planner import make_plan
from tests.milp.cases import mill_due, untimed
from tests.sites import snapshot_of


@pytest.mark.parametrize(("open_gap", "cost"), [(11, 40), (9, 30)])
def test_a_gap_that_the_last_search_left_open_is_not_searched_again(open_gap, cost):
    site = mill_due("2 t per day by 04:00")
    poor = {"mill": {"on": np.array([1.0, 0, 1, 0]), "rate": np.array([1.0, 0, 1, 0])}}
    snapshot = snapshot_of(
        site, [1, 2, 3, 4], previous=poor, terminal_targets=TerminalTargets(open_gap=open_gap)
    )
    assert make_plan(site, snapshot, untimed(gap=0)).cost == cost
