"""The examples that mix asset kinds, and variations of them that nobody tuned for."""

import random

import pytest

from ehms.domain.soft_constraint import Rank
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.clock import DAY, HOUR, parse_time
from ehms.simulation.plant import Plant
from ehms.site.loading import load_site
from tests.loop import Loop
from tests.sites import ehms_json, snapshot_of


def test_the_tire_plant_is_near_its_reference():
    # The gap ends the search, and not the clock, so that a slow machine finds as good a plan.
    patient = ["--set=control.gap=2 %", "--set=control.improve_for=30 s", "--time-limit=300"]
    plan = ehms_json("plan", "tire-plant", "--start=2026-07-01T00:00+08:00", "--step=15min", *patient)
    assert plan["cost"] == pytest.approx(22_143.5, rel=0.01)
    assert plan["bound"] <= 22_143.5
    assert len(plan["steps"][0]["setpoints"]["day_cars"]) == 160


@pytest.mark.parametrize("name", ["tire-plant", "energy-hub"])
def test_a_day_in_closed_loop_with_wrong_forecasts_charges_every_car(name):
    keys = ["mode=control", "step=1 h", "every=1 h", "improve_for=0 s", "gap=2 %", "stale_after=2 h"]
    shorter = ["flexible_loads.ventilation_pause.min_run=1 h"] * (name == "energy-hub")
    site = load_site(name, [*(f"control.{key}" for key in keys), *shorter])
    loop = Loop(site, parse_time("2026-07-01T00:00", site.zone))
    loop.plant = Plant(site, loop.start, forecast_error=0.1)
    run = loop.run(DAY).judge()
    assert run.checks.violations == []
    assert any("charge due" in constraint.rule for constraint in run.checks.shortfall_totals)
    assert [
        shortfall.constraint.key
        for shortfall in run.checks.shortfalls
        if shortfall.constraint.rank in (Rank.PRODUCTION, Rank.COMMITMENTS)
    ] == []
    assert "planning" not in loop.alarms()


@pytest.mark.parametrize("seed", range(6))
def test_the_model_and_the_bill_agree_on_any_prices_and_start(seed):
    dice = random.Random(seed)
    changes = [
        f"tariff.export.price={dice.choice([-20, 60, 300])} EUR/MWh",
        f"batteries.battery.initial={dice.choice([0, 50, 100])} %",
        f"zones.packing_hall.initial={dice.choice([10, 18, 28])} °C",
        f"flexible_loads.ventilation_pause.modulations={dice.randrange(3)}",
    ]
    site = load_site("energy-hub", changes)
    start = parse_time("2026-07-01T00:00", site.zone) + dice.randrange(24) * HOUR + dice.choice([0, 420])
    prices = [dice.choice([-0.2, 0, 0.1, 0.2, 2]) for _ in range(5)]
    plan = make_plan(site, snapshot_of(site, prices, start), Options(gap=0.05, improve_for=0))
    assert plan.objective == pytest.approx(plan.cost, abs=2e-3)
    assert plan.bound <= plan.cost
