from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.simulation.plant import Plant
from ehms.site.loading import PriceFile, load_site, recorded_site
from tests.loop import Loop
from tests.sites import ehms_json, expected, shared

START = parse_time("2011-10-12T00:00-05:00")
RATINGS = {"pump_1": 595, "pump_2": 445, "pump_3": 260, "pump_4": 260, "pump_5": 595}


def station(*overrides):
    return load_site("pump-station", overrides, PriceFile(shared("days/ontario_2011-10-12.csv")))


def plan(site, **options):
    snapshot = site.snapshot(TimeGrid.covering(START, site.control.step, site.control.horizon, site.zone))
    return make_plan(site, snapshot, replace(Options.of(site.control), **options))


def test_with_the_tap_free_the_cost_is_within_the_known_bracket():
    result = ehms_json(
        "plan", "pump-station", "--prices", shared("days/ontario_2011-10-12.csv"), "--step", "60min"
    )
    assert result["verified"]
    assert result["bound"] <= 156.2 <= result["cost"] <= 158.4
    assert all(0.95 <= step["expected"]["feeder"]["voltage"] <= 1.05 for step in result["steps"])


@pytest.mark.parametrize(
    ("step", "bound", "reference"), [("60min", 166.39, 166.427), ("15min", 166.10, 166.162)]
)
def test_at_a_fixed_voltage_the_cost_is_the_reference(step, bound, reference):
    result = plan(station("feeder=null", f"control.step={step}"))
    assert result.bound <= reference
    assert bound <= result.cost <= reference * 1.003


def test_on_a_short_horizon_exact_and_default_agree():
    site = station("control.step=60min", "control.horizon=3h")
    default, exact = plan(site), plan(site, exact=True, time_limit=20)
    assert default.bound <= exact.cost <= default.cost
    assert default.cost == approx(exact.cost, rel=0.005)


@pytest.mark.parametrize("error", [1.05, 0.95])
def test_a_day_in_closed_loop_with_curves_that_are_off_breaks_no_rule(error):
    hourly = ["control.mode=control", "control.step=1h", "control.every=1h", "control.improve_for=0.1 s"]
    loop = Loop(station(*hourly), START)
    true_curves = [f"processes.{pump}.power.times={kw * error} kW" for pump, kw in RATINGS.items()]
    loop.plant = Plant(station(*hourly, *true_curves), START)
    loop.run(DAY, tick=300)
    assert loop.faults() == []
    assert np.mean(loop.did("feeder", "voltage")) < 0.96


def test_the_example_on_a_large_network_holds_every_bus_and_replays_without_its_file():
    site = load_site("cold-store")
    result = plan(site)
    assert not result.shortfalls
    low, high = site.assets["feeder"].limits.band
    assert min(expected(result, "feeder", "lowest_voltage")) >= low
    assert max(expected(result, "feeder", "highest_voltage")) <= high
    assert len(recorded_site(site.to_record()).assets["feeder"].network.buses) > 100
