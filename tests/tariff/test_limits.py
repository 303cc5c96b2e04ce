import pytest

from ehms.domain.limit import Limit
from ehms.series.clock import HOUR
from tests.assets.plants import PRICES, mill, missed, tank
from tests.sites import MONDAY, plan_of, told


def limit(kw, start=0, end=1, name="a"):
    return Limit(name, MONDAY + start * HOUR, MONDAY + end * HOUR, kw)


@pytest.mark.parametrize(
    ("rules", "limits", "rates"),
    [
        ([], [], [4, 0, 0, 0]),
        (["tariff.connection_limit=3 kW"], [], [3, 0, 1, 0]),
        (["tariff.limits=[{limit: 2 kW, when: '00:00 .. 01:00'}]"], [], [2, 0, 2, 0]),
        (["tariff.limits=[{limit: 2 kW, when: 'tue 00:00 .. 01:00'}]"], [], [4, 0, 0, 0]),
        ([], [limit(2)], [2, 0, 2, 0]),
        ([], [limit(2, 0.9, 1)], [2, 0, 2, 0]),
        ([], [limit(2, -1, 0)], [4, 0, 0, 0]),
        ([], [limit(1), limit(3, name="b")], [1, 1, 2, 0]),
    ],
)
def test_the_tightest_limit_that_reaches_into_a_step_holds(rules, limits, rates):
    plan = plan_of(tank(*rules), PRICES, limits=tuple(limits))
    assert (told(plan, "pump"), plan.shortfalls) == (pytest.approx(rates), [])


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_a_limit_is_not_traded_for_any_amount_of_money(solver):
    plan = plan_of(tank(), [-1e6, 1e6], solver=solver, limits=(limit(1),))
    assert (told(plan, "pump"), plan.shortfalls) == ([1, 1], [])


def test_an_excess_that_cannot_be_avoided_is_spread_thin():
    plan = plan_of(tank(), PRICES, limits=(limit(0.5, 0, 4),))
    assert told(plan, "pump") == pytest.approx([1, 1, 1, 1], abs=1e-5)
    assert missed(plan) == [("grid", "limit", 0.5)]


@pytest.mark.parametrize(
    ("plant", "order", "shortfall"),
    [
        (tank, "[bands, limit, production]", ("grid", "limit", 1)),
        (tank, "[limit, bands, production]", ("tank", "bands", 1)),
        (mill, "[bands, limit, production]", ("flour", "production", 2)),
        (mill, "[bands, production, limit]", ("grid", "limit", 1)),
    ],
)
def test_the_lower_rank_gives_way(plant, order, shortfall):
    plan = plan_of(plant(f"control.priorities={order}"), [1, 1, 5, 5], limits=(limit(0, 0, 4),))
    assert missed(plan) == [shortfall]


def test_the_connection_limit_outranks_everything():
    states = {"pump": {"on": True, "since": MONDAY}}
    rules = ["processes.pump.rate=1 .. 4 m3/h", "processes.pump.min_run=2 h"]
    assert told(plan_of(tank(*rules), [1, 2], states=states), "pump") == pytest.approx([1, 1])
    plan = plan_of(tank(*rules, "tariff.connection_limit=0.5 kW"), [1, 2], states=states)
    assert missed(plan) == [("pump", "commitments", 1), ("tank", "bands", 1)]


def test_a_margin_stays_under_a_limit_but_gives_way_to_production():
    def first_rate(due):
        site = mill("processes.mill.rate=0 .. 1 t/h", due=f"{due} t by 2026-06-01T02:00")
        return told(plan_of(site, [1, 5], limits=(limit(1),), margin=0.1), "mill")[0]

    assert (first_rate(1), first_rate(2)) == pytest.approx((0.9, 1))
