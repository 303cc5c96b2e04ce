import numpy as np
import pytest

from ehms.domain.terminal_targets import TerminalTargets
from ehms.planning.formulate import first_linearisation
from ehms.planning.planner import make_plan
from tests.milp.cases import mill_due, untimed
from tests.sites import snapshot_of, tiny_site


@pytest.mark.parametrize(("open_gap", "cost"), [(11, 40), (9, 30)])
def test_a_gap_that_the_last_search_left_open_is_not_searched_again(open_gap, cost):
    site = mill_due("2 t per day by 04:00")
    poor = {"mill": {"on": np.array([1.0, 0, 1, 0]), "rate": np.array([1.0, 0, 1, 0])}}
    snapshot = snapshot_of(
        site, [1, 2, 3, 4], previous=poor, terminal_targets=TerminalTargets(open_gap=open_gap)
    )
    assert make_plan(site, snapshot, untimed(gap=0)).cost == cost


@pytest.mark.parametrize(
    ("setting", "prices", "expected_steps"),
    [
        ("batteries.battery={capacity: 9 kWh, power: 9 kW}", [1, 1, 1, 1], []),
        ("batteries.battery={capacity: 9 kWh, power: 9 kW}", [1, 1, -1, 1], [0, 1, 2]),
        ("batteries.battery={capacity: 9 kWh, power: 4 kW}", [1, 1, -1, 1], [2]),
        ("generators.sun={available: {unit: kW, daily: {'01:00': 4, '02:00': 9, '03:00': 0}}}", [1] * 4, [2]),
    ],
)
def test_consuming_pays_only_at_a_negative_price_or_with_a_surplus(setting, prices, expected_steps):
    """Each such step costs a binary for every bend of every curve."""
    site = tiny_site("background: {base: 5 kW}", setting)
    pays = first_linearisation(site, snapshot_of(site, prices)).pays_to_consume
    assert pays.nonzero()[0].tolist() == expected_steps
