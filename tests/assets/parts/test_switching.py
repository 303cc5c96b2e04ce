import pytest

from ehms.series.clock import HOUR
from tests.assets.plants import PRICES, mill, missed
from tests.sites import MONDAY, plan_of, told


@pytest.mark.parametrize(
    ("rule", "on", "cost"),
    [
        ("min_run=0 h", [1, 0, 1, 0], 1 + 2),
        ("min_run=2 h", [1, 1, 0, 0], 1 + 5),
        ("min_run=61 min", [1, 1, 0, 0], 1 + 5),
        ("min_rest=2 h", [1, 1, 0, 0], 1 + 5),
        ("start_cost=2 EUR", [1, 0, 1, 0], 1 + 2 + 2 * 2),
        ("start_cost=4 EUR", [1, 1, 0, 0], 1 + 5 + 4),
        ("window=01:00 .. 04:00", [0, 1, 1, 0], 5 + 2),
        ("window=00:01 .. 04:00", [0, 1, 1, 0], 5 + 2),
        ("standby_power=0.5 kW", [1, 0, 1, 0], 1 + 2 + 0.5 * (5 + 6)),
        ("standby_power=2 kW", [1, 1, 1, 1], 1 + 5 + 2 + 6),
    ],
)
def test_each_switching_rule(rule, on, cost):
    plan = plan_of(mill(f"processes.mill.{rule}"), PRICES)
    assert (told(plan, "mill", "on"), plan.cost, plan.shortfalls) == (on, cost, [])


@pytest.mark.parametrize(("longest", "cost"), [("2 h", 1 + 2), ("119 min", 1 + 5), ("1 h", 1 + 5)])
def test_maximum_run(longest, cost):
    assert plan_of(mill(f"processes.mill.max_run={longest}"), [1, 2, 5, 6]).cost == cost


def test_a_run_may_be_cut_off_by_the_horizon():
    assert told(plan_of(mill("processes.mill.min_run=3 h"), [9, 9, 1, 1]), "mill") == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("rule", "was_on", "prices", "on"),
    [
        ("min_run=0 h", True, [9, 9, 9, 9], [0, 0, 0, 0]),
        ("min_run=4 h", True, [9, 9, 9, 9], [1, 1, 1, 0]),
        ("min_rest=0 h", False, [-1, -1, -1, -1], [1, 1, 1, 1]),
        ("min_rest=3 h", False, [-1, -1, -1, -1], [0, 0, 1, 1]),
        ("max_run=3 h", True, [-3, -3, -1, -3], [1, 1, 0, 1]),
    ],
)
def test_a_run_or_rest_that_began_a_step_ago_goes_on(rule, was_on, prices, on):
    site = mill(f"processes.mill.{rule}", due="0 t per day")
    plan = plan_of(site, prices, states={"mill": {"on": was_on, "since": MONDAY - HOUR}})
    assert (told(plan, "mill", "on"), plan.shortfalls) == (on, [])


def test_a_full_store_cuts_a_minimum_run_short_and_the_plan_says_so():
    site = mill("processes.mill.min_run=4 h", "stores.flour.capacity=2 t")
    plan = plan_of(site, PRICES, states={"mill": {"on": True, "since": MONDAY - HOUR}})
    assert (told(plan, "mill", "on"), missed(plan)) == ([1, 1, 0, 0], [("mill", "commitments", 1)])
