"""The service learns what its site file does not say. The plant runs on a truer file."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ehms.domain.limit import Limit
from ehms.domain.terminal_targets import TerminalTargets
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.plugin.messages import Forecast, Prices
from ehms.series.clock import DAY, HOUR
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.simulation.plant import Plant
from ehms.tariff.demand.physics import DEMAND
from ehms_drivers.mqtt.codec import Codec, Message
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import MONDAY

MILL = """
stores: {goods: {unit: t, unlimited: true, price: 1000 EUR/t}}
processes: {mill: {rate: 0 .. 100 t/h, makes: {goods: 1}, power: 1 kWh/t}}
"""
SLOW = ("control.every=6 h", "control.deviation=100 %")


def loop_with(believed, true, *overrides, **options):
    loop = Loop(loop_site(MILL + believed, *overrides), **options)
    loop.plant = Plant(loop_site(MILL + true, *overrides), MONDAY, noise=0)
    return loop


def test_an_unlisted_load_is_foreseen_from_the_second_day_and_after_a_restart(tmp_path):
    oven = "background: {oven: {power: {daily: {'03:00': 40, '05:00': 0}, unit: kW}}}"
    loop = loop_with("", oven, *SLOW, database=tmp_path / "h.db").run(HOUR)
    assert [step.power_kw for step in loop.controller.plan.steps] == [100] * 6
    loop.run(23 * HOUR).restart()
    loop.exchange()
    assert [step.power_kw for step in loop.controller.plan.steps] == pytest.approx(
        [100, 100, 100, 140, 140, 100]
    )
    # Once the file lists it, it must not count twice.
    loop.restart(site=loop.plant.site)
    loop.exchange()
    assert "unexplained" not in loop.controller.cycles.last.snapshot.series.get("grid", {})


def test_the_sun_and_an_outside_demand_are_learnt_from_their_signals():
    text = "generators: {{pv: {{available: {{daily: {{'02:00': {}, '04:00': 0}}, unit: kW}}}}}}"
    demand = "stores.tank={{capacity: 9000 t, initial: 9000 t, demand: {{live: true, daily: {}, unit: t/h}}}}"
    loop = Loop(loop_site(MILL + text.format(50), demand.format(1), *SLOW))
    loop.plant = Plant(
        loop_site(MILL + text.format(20), demand.format("{'03:00': 9, '06:00': 1}")), MONDAY, noise=0
    )
    series = loop.run(DAY + HOUR).controller.cycles.last.snapshot.series
    assert series["pv"]["available"] == pytest.approx([0, 0, 20, 20, 0, 0])
    assert series["tank"]["demand"] == pytest.approx([1, 1, 1, 9, 9, 9])


@pytest.mark.parametrize(("swing", "margin"), [(0, 1.6), (20, 20)])
def test_the_margin_under_a_limit_follows_the_measured_error(swing, margin):
    # Each plan expects the last hour's load to go on, so the swing is its forecast error.
    true = f"background: {{oven: {{power: {{daily: {[0, swing] * 12}, unit: kW}}}}}}"
    loop = loop_with("", true, "control.margin=2 %", "control.deviation=100 %").run(9 * HOUR)
    loop.deliver(Limit("a", loop.now, loop.now + DAY, 80))
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(80 - margin, abs=0.1)


def test_a_users_forecast_is_planned_with_and_kept(tmp_path):
    loop = Loop(loop_site(MILL + "background: {oven: 10 kW}"), database=tmp_path / "h.db")
    interval = {"start": "2026-06-01T02:00Z", "end": "2026-06-01T03:00Z", "value": 0.05}
    payload = json.dumps({"unit": "MW", "intervals": [interval]}).encode()
    loop.deliver(Codec("p", loop.site.zone, lambda: MONDAY).decode(Message("p/forecast/oven/power", payload)))
    loop.restart()
    loop.exchange()
    assert [step.power_kw for step in loop.controller.plan.steps] == [110, 110, 150, 110, 110, 110]
    series = Series.of([(MONDAY, MONDAY + HOUR, -1)])
    for name, unit, cause in (
        ("powr", "kW", "did you mean 'oven/power'"),
        ("power", "t", "kW"),
        ("power", "kW", "negative"),
    ):
        loop.deliver(Forecast("oven", name, unit, series))
        assert cause in loop.alarms()["unreadable"]


@pytest.mark.parametrize(("hours", "beyond"), [(48, [5, 7, 5]), (3, [1, 1, 1])])
def test_a_feed_of_prices_is_carried_on_but_an_event_is_not(hours, beyond):
    loop, starts = Loop(loop_site(MILL)), MONDAY + HOUR * np.arange(3 - hours, 3.0)
    loop.deliver(
        Prices("EUR/kWh", Series(starts, starts + HOUR, np.where(starts % DAY == 4 * HOUR, 7.0, 5.0)))
    )
    steps = loop.controller.plan.steps
    assert [step.price for step in steps] == pytest.approx([5, 5, 5, *beyond])
    assert [bool(step.filled) for step in steps] == [False] * 3 + [hours == 48] * 3


@pytest.mark.parametrize(("days_left", "peak"), [(30, 20), (3, 10)])
def test_a_higher_peak_is_bought_only_while_the_month_can_repay_it(days_left, peak):
    # A kW more costs 10 EUR once, and moves 12 kWh a day to a price 0.1 lower: 1.2 EUR a day.
    text = """
    tariff: {demand: {price: 10 EUR/kW}}
    stores: {goods: {produce: 240 t per day}}
    processes: {mill: {rate: 0 .. 100 t/h, makes: {goods: 1}, power: 1 kWh/t}}
    """
    site = loop_site(text, "control.horizon=24 h", prices=[0.1] * 12 + [0.2])
    loop = IdealLoop(site, start=MONDAY + (30 - days_left) * DAY).run(HOUR)
    assert loop.controller.plan.peak_kw == pytest.approx(peak, abs=0.01)


@pytest.mark.parametrize(("beyond", "stock"), [("0 h", 1), ("12 h", 4)])
def test_a_plan_ends_with_the_stock_that_the_next_hours_want(beyond, stock):
    # Only the first hour is cheap. A 3 h plan sees no use for more than its own draw and the initial stock.
    text = """
    stores: {tank: {capacity: 7 t, initial: 1 t, demand: 1 t/h}}
    processes: {pump: {rate: 0 .. 6 t/h, makes: {tank: 1}, power: 1 kWh/t}}
    """
    loop = IdealLoop(
        loop_site(text, "control.horizon=3 h", f"control.look_beyond={beyond}", prices=[1, 9])
    ).run(HOUR)
    assert loop.controller.plan.steps[-1].expected["tank"]["level"] == pytest.approx(stock, abs=1e-3)
    assert loop.controller.plan.shortfalls == []


@pytest.mark.parametrize(
    ("peaks", "demand", "peak", "stock"),
    [({}, 0, 3, 10), ({DEMAND: 2.5}, 0, 2.5, 8.5), ({DEMAND: 2}, 4, 4, 1)],
)
def test_only_a_need_lifts_the_peak_beyond_its_terminal_target(peaks, demand, peak, stock):
    text = f"""
    tariff: {{demand: {{price: 1 EUR/kW, peak_so_far: 2 kW}}}}
    stores: {{tank: {{capacity: 10 t, min: 1 t, initial: 1 t, demand: {demand} t/h}}}}
    processes: {{pump: {{rate: 0 .. 6 t/h, makes: {{tank: 1}}, power: 1 kWh/t}}}}
    """
    site, start = loop_site(text, prices=[1]), MONDAY + HOUR
    terminal_targets = TerminalTargets(
        times=[start + HOUR, start + 3 * HOUR], levels={"tank": [10, 10]}, peaks_kw=peaks
    )
    snapshot = replace(
        site.snapshot(TimeGrid.covering(start, HOUR, 3 * HOUR, site.zone)), terminal_targets=terminal_targets
    )
    plan = make_plan(site, snapshot, Options.of(site.control))
    assert max(step.power_kw for step in plan.steps) == pytest.approx(peak, abs=1e-3)
    assert plan.steps[-1].expected["tank"]["level"] == pytest.approx(stock, abs=1e-3)
    assert plan.shortfalls == []
