"""The examples that mix asset kinds, and variations of them that nobody tuned for."""

import random

import pytest

from ehms.domain.soft_constraint import Rank
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.clock import DAY, HOUR, parse_time
from ehms.simulation.plant import Plant
from ehms.site.loading import load_site
from tests.loop import IdealLoop
from tests.sites import AMPLE_SECONDS, FIRST_PLAN, snapshot_of


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tire-plant", "energy-hub"])
def test_a_day_in_closed_loop_with_wrong_forecasts_charges_every_car(name):
    keys = ["mode=control", "step=1 h", "every=1 h", "gap=2 %", "stale_after=2 h"]
    shorter = ["flexible_loads.ventilation_pause.min_run=1 h"] * (name == "energy-hub")
    site = load_site(name, [*(f"control.{key}" for key in keys), *shorter, *FIRST_PLAN])
    loop = IdealLoop(site, parse_time("2026-07-01T00:00", site.zone))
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
    plan = make_plan(
        site, snapshot_of(site, prices, start), Options(gap=0.05, time_limit=AMPLE_SECONDS, improve_for=0)
    )
    assert plan.objective == pytest.approx(plan.cost, abs=2e-3)
    assert plan.bound <= plan.cost
