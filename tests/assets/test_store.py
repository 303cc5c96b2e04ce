import numpy as np
import pytest

from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from tests.assets.plants import PRICES, mill, missed, tank
from tests.sites import MONDAY, expected, plan_of, snapshot_of, tiny_site, told


@pytest.mark.parametrize(
    ("rules", "rates", "cost"),
    [
        ([], [4, 0, 0, 0], 4),
        (["capacity=1 m3"], [2, 0, 2, 0], 2 + 2 * 2),
        (["max=1 m3"], [2, 0, 2, 0], 2 + 2 * 2),
        (["initial=2 m3", "final=0 m3"], [2, 0, 0, 0], 2),
        (["initial=2 m3", "final=0 m3", "min=1 m3"], [3, 0, 0, 0], 3),
        (["initial=2 m3"], [4, 0, 0, 0], 4),
        (["final=2 m3"], [4, 0, 2, 0], 4 + 2 * 2),
        (["power=1 kW"], [4, 0, 0, 0], 4 + 14),
        (["power=2 kWh/m3"], [4, 0, 0, 0], 4 * 3),
    ],
)
def test_each_store_rule(rules, rates, cost):
    plan = plan_of(tank(*(f"stores.tank.{rule}" for rule in rules)), PRICES)
    assert (told(plan, "pump"), plan.cost) == (pytest.approx(rates), pytest.approx(cost))
    assert plan.shortfalls == []


def test_power_for_holding_makes_a_store_less_worth_filling():
    # Holding 1 m3 into the next hour costs (1 + 5) / 2 per kW/m3, and saves 5 - 1.
    assert plan_of(tank("stores.tank.power=1 kW/m3"), [1, 5]).cost == pytest.approx(2 + 3)
    assert plan_of(tank("stores.tank.power=2 kW/m3"), [1, 5]).cost == pytest.approx(1 + 5)


def test_what_cannot_be_stored_is_made_when_it_is_needed():
    plan = plan_of(tank("stores.tank={unit: m3, storable: false, demand: 1 m3/h}"), PRICES)
    assert (told(plan, "pump"), plan.cost) == ([1, 1, 1, 1], 14)


@pytest.mark.parametrize(
    ("wheat", "cost", "shortfalls"),
    [("{unit: t, unlimited: true}", 3, []), ("{initial: 1 t}", 1, [("flour", "production", 1)])],
)
def test_only_an_unlimited_source_never_runs_out(wheat, cost, shortfalls):
    plan = plan_of(mill(f"stores.wheat={wheat}", "processes.mill.takes={wheat: 1}"), PRICES)
    assert (plan.cost, missed(plan)) == (cost, shortfalls)


def test_demand_goes_unserved_only_once_the_store_is_empty():
    plan = plan_of(tank("stores.tank={initial: 2 m3, final: 0 m3, demand: 5 m3/h}"), PRICES)
    assert (expected(plan, "tank"), missed(plan)) == ([1, 0, 0, 0], [("tank", "bands", 1)])
    assert plan.shortfalls[0].start == "2026-06-01T02:00:00+00:00"


@pytest.mark.parametrize(
    ("produce", "rates"),
    [
        ("{amount: 1 t, by: '2026-06-01T04:00'}", [0, 0, 1, 0]),
        ("{amount: 1 t, by: '2026-06-01T02:00'}", [1, 0, 0, 0]),
        ("{amount: 1 t, from: '2026-06-01T03:00', by: '2026-06-01T04:00'}", [0, 0, 0, 1]),
        ("{amount: 1 t, per: day, from: '01:00', by: '02:00'}", [0, 1, 0, 0]),
        ("{amount: 1 t, per: day, by: '02:00', days: tue-fri}", [0, 0, 0, 0]),
        ("['1 t per day by 01:00', '2 t per day by 04:00']", [1, 0, 1, 0]),
        ("6 t per day", [0, 0, 1, 0]),  # four hours' share of it
    ],
)
def test_production_is_due_by_its_deadline(produce, rates):
    plan = plan_of(mill(f"stores.flour.produce={produce}"), [2, 5, 1, 6])
    assert (told(plan, "mill"), plan.shortfalls) == (rates, [])


def test_what_was_made_before_the_plan_counts():
    site = mill()
    first = site.advance(
        snapshot_of(site, [1], MONDAY - HOUR), {"mill": {"on": np.ones(1), "rate": np.ones(1)}}
    )
    assert told(plan_of(site, PRICES, states=first.states), "mill") == [1, 0, 0, 0]


def test_a_store_below_its_minimum_recovers_at_full_rate_whatever_the_price():
    site = tank("stores.tank.min=7 m3")
    plan = plan_of(site, [9, 8, 1, 1], states={"tank": {"level": 1}})
    assert expected(plan, "tank")[:2] == pytest.approx([4, 7])
    assert missed(plan) == [("tank", "bands", 3)]


@pytest.mark.parametrize("limit", ["max=8 m3", "capacity=8 m3"])
def test_a_store_above_its_limit_is_not_filled_even_at_negative_prices(limit):
    plan = plan_of(tank(f"stores.tank.{limit}"), [-1, -1, -1, -1], states={"tank": {"level": 11}})
    assert expected(plan, "tank") == pytest.approx([10, 9, 8, 8])
    assert missed(plan) == [("tank", "bands", 2)]


def test_days_of_flat_prices_neither_drain_a_store_nor_put_work_off():
    site = tiny_site("""
        control: {step: 4 h}
        stores:
          silo: {capacity: 20 t, initial: 10 t}
          flour: {produce: 84 t per week}
        processes:
          dryer: {rate: 0 .. 1 t/h, makes: {silo: 1}, power: 1 kWh/t}
          mill: {rate: 0 .. 1 t/h, takes: {silo: 1}, makes: {flour: 1}, power: 1 kWh/t}
        """)
    states, levels, totals = {}, [], []
    for half_day in range(14):
        now = MONDAY + half_day * 12 * HOUR
        plan = plan_of(site, [1] * 24, now, states=states)
        assert (plan.shortfalls, expected(plan, "silo")[-1]) == ([], pytest.approx(10))
        done = {name: {key: v[:3] for key, v in named.items()} for name, named in plan.setpoints().items()}
        states = site.advance(site.snapshot(TimeGrid(plan.grid.edges[:4]), states), done).states
        levels.append(states["silo"]["level"])
        totals.append(states["flour"]["total"])
    assert min(levels) > 0
    assert np.mean(levels) > 5
    assert totals[6] > 84 / 3
    assert totals[-1] == pytest.approx(84)


def test_a_margin_keeps_a_store_off_its_floor_and_is_never_reported():
    # 10 % of what can flow in and out in one step is 0.5 m3.
    plan = plan_of(tank(), PRICES, margin=0.1)
    assert (min(expected(plan, "tank")), plan.shortfalls) == (pytest.approx(0.5), [])
    assert min(expected(plan_of(tank(), PRICES), "tank")) == 0
