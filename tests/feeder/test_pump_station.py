import numpy as np
import pytest
from pytest import approx

from ehms.planning.planner import make_plan
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.simulation.plant import Plant
from ehms.site.loading import PriceFile, load_site, recorded_site
from tests.loop import IdealLoop
from tests.sites import FIRST_PLAN, expected, shared, until_gap

START = parse_time("2011-10-12T00:00-05:00")
RATINGS = {"pump_1": 595, "pump_2": 445, "pump_3": 260, "pump_4": 260, "pump_5": 595}


def station(*overrides):
    return load_site("pump-station", overrides, PriceFile(shared("days/ontario_2011-10-12.csv")))


def plan(site, exact=False):
    snapshot = site.snapshot(TimeGrid.covering(START, site.control.step, site.control.horizon, site.zone))
    return make_plan(site, snapshot, until_gap(site.control.gap, exact=exact))


def test_on_a_short_horizon_exact_and_default_agree():
    site = station("control.step=60min", "control.horizon=3h")
    default, exact = plan(site), plan(site, exact=True)
    assert default.bound <= exact.cost <= default.cost
    assert default.cost == approx(exact.cost, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("error", [1.05, 0.95])
def test_a_day_in_closed_loop_with_curves_that_are_off_breaks_no_rule(error):
    hourly = ["control.mode=control", "control.step=1h", "control.every=1h", *FIRST_PLAN]
    loop = IdealLoop(station(*hourly), START)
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
