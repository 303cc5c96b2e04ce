"""A wet well that sewage flows into. Its pump lifts up to 4 m3/h at 1 kWh/m3."""

from dataclasses import replace

import pytest

from ehms.errors import InputError
from ehms.planning.planner import make_plan
from ehms.series.clock import DAY, HOUR
from ehms.simulation.imperfections import REALISTIC
from ehms.simulation.plant import Plant
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told, until_gap

WELL = """
stores: {well: {capacity: 10 m3, initial: 5 m3, inflow: 1 m3/h}}
processes: {pump: {rate: 0 .. 4 m3/h, takes: {well: 1}, power: 1 kWh/m3}}
"""
BASIN = (
    "stores.basin={capacity: 20 m3, initial: 5 m3}",
    "processes.pump.makes={basin: 1}",
    "processes.filter={rate: 0 .. 4 m3/h, takes: {basin: 1}, power: 3 kWh/m3}",
)
PRICES = [2, 1, 3, 2]


def well(*rules):
    return tiny_site(WELL, *(rule if "." in rule.split("=")[0] else f"stores.well.{rule}" for rule in rules))


def missed(plan):
    return [(each.rule, each.amount, each.start[11:16], each.priced) for each in plan.shortfalls]


@pytest.mark.parametrize(
    ("rules", "rates"),
    [
        ([], [0, 4, 0, 0]),
        (["final_max=7 m3"], [0, 2, 0, 0]),
        (["final_max=10 m3"], [0, 0, 0, 0]),
        (["capacity=5.5 m3"], [0.5, 3.5, 0, 0]),
        (["min=4 m3"], [0, 3, 0, 1]),
    ],
)
def test_what_flows_in_is_pumped_out_in_the_cheapest_hours(rules, rates):
    plan = plan_of(well(*rules), PRICES)
    assert (told(plan, "pump"), plan.shortfalls) == (pytest.approx(rates), [])


def test_a_storm_is_prepared_for_and_spills_only_from_the_full_well():
    plan = plan_of(
        well('inflow={daily: {"00:00": 0 m3/h, "02:00": 16 m3/h, "03:00": 0 m3/h}}'), [9, 9, 1, 1, 1]
    )
    assert expected(plan, "well")[1:] == pytest.approx([0, 10, *expected(plan, "well")[3:]])
    assert missed(plan) == [("inflow spills", 2, "02:00", False)]


def test_the_pump_is_not_run_dry_to_make_room_for_a_storm():
    storm = 'inflow={daily: {"00:00": 0 m3/h, "02:00": 16 m3/h, "03:00": 0 m3/h}}'
    plan = plan_of(well(storm, "min=1 m3"), [1] * 5)
    assert missed(plan) == [("inflow spills", 3, "02:00", False)]


def test_the_closing_ceiling_is_a_price_and_no_reason_to_pump_through_a_peak():
    # The mean price is 5, so a cubic metre that is left costs 10.
    plan = plan_of(well("inflow=4 m3/h"), [1, 1, 1, 17])
    assert (told(plan, "pump"), plan.stock_prices) == ([4, 4, 4, 0], {"well": 10})
    assert missed(plan) == [("level at the plan's end too high", 4, "04:00", True)]
    assert told(plan_of(well("inflow=4 m3/h", "final_max=5 m3"), [1, 1, 1, 17]), "pump") == [4] * 4


def test_the_water_is_not_left_in_the_next_basin_either():
    plan = plan_of(well(*BASIN), PRICES)
    assert (told(plan, "filter"), plan.stock_prices) == (
        [0, 4, 0, 0],
        {"well": 2 * 2 * 4, "basin": 2 * 2 * 3},
    )


def test_a_reservoir_with_a_spring_still_ends_stocked():
    plan = plan_of(
        well("demand=2 m3/h", "processes.pump={rate: 0 .. 4 m3/h, makes: {well: 1}, power: 1 kWh/m3}"), PRICES
    )
    assert told(plan, "pump") == pytest.approx([0, 4, 0, 0])


def test_a_backtests_closing_level_is_a_ceiling():
    site = well()
    plan = plan_of(site, PRICES, closing={"well": {"level": 2.0, "total": 0.0}})
    assert (expected(plan, "well")[-1], plan.shortfalls) == (pytest.approx(2), [])


def test_the_look_ahead_empties_the_well_for_a_storm_beyond_the_horizon():
    site = well('inflow={daily: {"00:00": 0 m3/h, "02:00": 13 m3/h, "03:00": 0 m3/h}}')
    snapshot = snapshot_of(site, [2, 1])
    assert expected(make_plan(site, snapshot, until_gap(0)), "well")[-1] == pytest.approx(5)
    looking = replace(snapshot, next_days=snapshot_of(site, [2, 1, 1, 1, 1, 1]))
    assert expected(make_plan(site, looking, until_gap(0)), "well")[-1] <= 1 + 1e-6


def test_an_unlimited_store_has_no_inflow():
    with pytest.raises(InputError, match=r"stores.well.inflow: has no meaning with 'unlimited: true'"):
        tiny_site("stores: {well: {unit: m3, unlimited: true, inflow: 1 m3/h}}")


def test_the_service_keeps_the_well_through_a_restart_and_learns_no_bias_from_the_inflow(tmp_path):
    site = loop_site(
        WELL, "control.margin=2 %", "stores.well.inflow={live: true, otherwise: 2 m3/h}", prices=PRICES
    )
    imperfections = replace(REALISTIC, trips_per_day=0, local_per_day=0)
    loop = Loop(site, database=tmp_path / "history.db", imperfections=imperfections).run(5 * HOUR)
    loop.restart(down=600)
    loop.run(5 * HOUR)
    assert loop.faults() == [] and loop.controller.estimator.known()["well", "inflow"] == 2


def test_a_storm_that_only_the_level_shows_is_pumped_away_at_any_price():
    quarters = (
        "control.step=15 min",
        "control.every=15 min",
        "control.horizon=3 h",
        "stores.well.max=9.5 m3",
    )
    loop = IdealLoop(loop_site(WELL, *quarters, "stores.well.initial=7 m3", prices=[9, 9, 1]))
    loop.plant = Plant(
        loop_site(WELL, *quarters, "stores.well.initial=7 m3", "stores.well.inflow=4 m3/h"), loop.now, 0
    )
    assert "well: inflow spills" not in loop.run(2 * HOUR).faults()


def test_a_well_that_overflows_while_its_pump_is_down_still_gets_plans():
    loop = IdealLoop(loop_site(WELL, "stores.well.inflow=3 m3/h")).run(HOUR)
    loop.plant.trip("pump", DAY)
    loop.run(4 * HOUR)
    assert (loop.faults(), loop.controller.cycles.failed) == (["well: inflow spills"], 0)
    assert "inflow spills, by 3 m3/h" in loop.alarms()["shortfall:well:bands"]


def test_another_store_passes_its_band_before_the_well_spills():
    storm = ("stores.well.inflow=4 m3/h", "stores.well.initial=10 m3", "processes.filter.rate=0 .. 1 m3/h")
    plan = plan_of(well(*BASIN, *storm, "stores.basin.max=5 m3"), [1, 1])
    assert told(plan, "pump") == [4, 4] and "inflow spills" not in [miss.rule for miss in plan.shortfalls]
