import json
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from ehms.domain.limit import Limit
from ehms.domain.snapshot import Snapshot
from ehms.planning.plan import Plan
from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR, parse_time
from ehms.series.expectation import Knowledge
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from tests.assets.plants import PRICES, mill, tank
from tests.sites import MONDAY, plan_of, tiny_site, told, until_gap


def berlin_plan(day, hours=24):
    site = tiny_site("""
        timezone: Europe/Berlin
        control: {step: 15 min}
        tariff:
          energy: {periods: [{when: "05:00 .. 07:00", value: 1 EUR/kWh}], otherwise: 5 EUR/kWh}
        stores:
          flour: {produce: "1 t per day by 06:30"}
        processes:
          mill: {rate: 1 t/h, makes: {flour: 1}, power: 1 kW, window: "05:30 .. 14:00"}
        """)
    grid = TimeGrid.covering(parse_time(f"{day}T12:00", site.zone), 900, hours * HOUR, site.zone)
    return make_plan(site, site.snapshot(grid), until_gap(0)), grid


def without_time(plan):
    return plan.to_json() | {"seconds": 0}


@pytest.mark.parametrize(
    ("eve", "day", "quarters", "offset"),
    [("2026-03-28", "2026-03-29", 92, "+02:00"), ("2026-10-24", "2026-10-25", 100, "+01:00")],
)
def test_tariff_window_and_deadline_follow_the_local_clock_over_its_change(eve, day, quarters, offset):
    plan, grid = berlin_plan(eve)
    running = [step.start for step in plan.steps if step.setpoints["mill"]["on"]]
    assert running == [f"{day}T{clock}:00{offset}" for clock in ("05:30", "05:45", "06:00", "06:15")]
    assert (plan.cost, plan.shortfalls, len(plan.steps)) == (1, [], 96)
    assert Counter(step.start[:10] for step in berlin_plan(eve, 40)[0].steps)[day] == quarters

    stored = Plan.model_validate(json.loads(json.dumps(plan.to_json(), allow_nan=False)))
    assert stored.to_json() == plan.to_json()
    assert stored.grid.edges.tolist() == grid.edges.tolist()


def test_the_machines_time_zone_changes_nothing(monkeypatch):
    plans = []
    try:
        for zone in ("Pacific/Auckland", "America/Los_Angeles"):
            monkeypatch.setenv("TZ", zone)
            time.tzset()
            plans.append(without_time(berlin_plan("2026-10-24")[0]))
    finally:
        monkeypatch.undo()
        time.tzset()
    assert plans[0] == plans[1]


def test_prices_with_a_gap_and_an_early_end_are_filled_and_flagged(tmp_path):
    rows = [("00:00", "01:00", 4), ("01:00", "01:15", 6), ("01:30", "01:45", 6), ("01:45", "02:00", 8)]
    lines = [f"2026-06-01T{start}Z,2026-06-01T{end}Z,{price}" for start, end, price in rows]
    (tmp_path / "prices.csv").write_text("\n".join(["start,end,price [EUR/kWh]", *lines]))
    site = mill(
        "control.step=15 min",
        f"tariff.energy={{file: '{tmp_path / 'prices.csv'}'}}",
        due="1 t by 2026-06-01T02:30",
    )
    plan = make_plan(site, site.snapshot(TimeGrid.covering(MONDAY, 900, 2.5 * HOUR, site.zone)), until_gap(0))
    assert [step.price for step in plan.steps] == [4, 4, 4, 4, 6, 6, 6, 8, 8, 8]
    assert [n for n, step in enumerate(plan.steps) if step.filled == ["tariff.energy/price"]] == [5, 8, 9]
    assert (told(plan, "mill"), plan.cost) == ([1] * 4 + [0] * 6, 4)


def test_prices_are_averaged_over_a_longer_step():
    site = mill("control.step=2 h")
    assert plan_of(site, PRICES).cost == 1 + 5


def test_a_first_step_that_is_cut_short_yields_and_costs_its_part():
    site = mill(due="1.5 t by 2026-06-01T04:00")
    prices = Series.of([(MONDAY + n * HOUR, MONDAY + (n + 1) * HOUR, p) for n, p in enumerate(PRICES)])
    snapshot = site.snapshot(
        TimeGrid.covering(MONDAY + HOUR / 2, HOUR, 4 * HOUR, site.zone),
        knowledge={("tariff.energy", "price"): Knowledge(prices)},
    )
    assert make_plan(site, snapshot, until_gap(0)).cost == 0.5 + 2


@pytest.mark.parametrize(
    ("prices", "fields", "rates"),
    [
        ([3, 5, 2, 6], {}, [2, 0, 2, 0]),
        (PRICES, {"states": {"tank": {"level": 3}}}, [1, 0, 0, 0]),
        (PRICES, {"limits": (Limit("a", MONDAY, MONDAY + HOUR, 3),)}, [3, 0, 1, 0]),
        (PRICES, {"margin": 0.1}, [4, 0, 0.5, 0]),
        (PRICES[:2], {}, [2, 0]),
    ],
)
def test_after_any_change_a_plan_equals_one_made_from_nothing(prices, fields, rates):
    site = tank()
    previous = plan_of(site, PRICES).setpoints_on(TimeGrid(MONDAY + HOUR * np.arange(len(prices) + 1)))
    again, fresh = plan_of(site, prices, previous=previous, **fields), plan_of(tank(), prices, **fields)
    assert told(again, "pump") == pytest.approx(rates, abs=1e-6) == told(fresh, "pump")
    assert again.cost == pytest.approx(fresh.cost)


def test_a_stored_snapshot_gives_the_same_plan():
    site = tank("tariff.energy={daily: [1, 5, 2, 6], unit: EUR/kWh}")
    grid = TimeGrid.covering(MONDAY + 5 * HOUR + 100, HOUR, 4 * HOUR, site.zone)
    snapshot = site.snapshot(grid, {"tank": {"level": 1}}, [Limit("a", MONDAY, MONDAY + 6 * HOUR, 2)])
    snapshot = replace(snapshot, margin=0.02, previous={"pump": {"on": np.array([1, 1, 0, np.nan])}})
    stored = Snapshot.from_json(json.loads(json.dumps(snapshot.to_json(), allow_nan=False)))
    assert without_time(make_plan(site, stored, until_gap())) == without_time(
        make_plan(site, snapshot, until_gap())
    )


def test_a_shortfall_of_a_rounding_error_does_not_stop_the_search_for_the_cost():
    """The silo runs dry a millisecond before the mill may start. The last hour is the cheapest to fill it."""
    text = """
    stores:
      silo:
        capacity: 300 t
        initial: 0.9999997 t
        final: 1 t
        demand: {unit: t/h, daily: {"00:00": 1, "01:00": 0}}
    processes: {mill: {rate: 1 t/h, makes: {silo: 1}, power: 1 kW, window: "01:00 .. 24:00"}}
    """
    plan = plan_of(tiny_site(text), [5, 5, 4, 1])
    assert (plan.cost, plan.bound) == pytest.approx((1, 1))
