"""A closing level that the site file does not give is priced at twice what the stock costs to replace."""

import pytest

from ehms.cli.plan_view import print_summary
from ehms.planning.explain.conflicts import explain
from ehms.planning.formulate import first_linearisation
from ehms.planning.stock_prices import replacement_costs
from tests.loop import IdealLoop, loop_site
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told

TANK = """
stores: {tank: {capacity: 10 t, initial: 5 t, demand: 1 t/h}}
processes: {pump: {rate: 0 .. 1 t/h, makes: {tank: 1}, power: 10 kWh/t}}
"""


def costs_of(text, prices=(1, 3)):
    site = tiny_site(text)
    return replacement_costs(site, first_linearisation(site, snapshot_of(site, prices)).around)


def test_a_price_spike_is_not_run_through_for_an_assumed_level():
    site, prices = tiny_site(TANK), [1, 1, 1, 9]  # a tonne costs 30 EUR on the mean, and 90 in the spike
    plan = plan_of(site, prices)
    assert told(plan, "pump") == [1, 1, 1, 0]
    assert (plan.cost, plan.objective, plan.bound, plan.stock_prices) == (30, 30, 30, {"tank": 60})
    assert [(shortfall.rank, shortfall.amount) for shortfall in plan.shortfalls] == [("outlook", 1)]
    assert "less than 60 EUR/t" in explain(site, snapshot_of(site, prices), plan, 3600)[0].text


def test_only_a_missing_stock_is_shown_as_left_for_later(capsys):
    print_summary(plan_of(tiny_site(TANK), [1, 1, 1, 9]))
    assert "Later    left to be made after this plan: 1 t of tank" in capsys.readouterr().out
    print_summary(plan_of(tiny_site(TANK, "stores.tank.final_max=2 t"), [1, 1]))
    shown = capsys.readouterr().out
    assert "MISSED   tank: level at the plan's end too high" in shown and "Later" not in shown


def test_an_hour_that_is_only_somewhat_dear_is_used():
    assert told(plan_of(tiny_site(TANK), [1, 1, 1, 2.9]), "pump") == [1, 1, 1, 1]


def test_a_level_that_is_written_is_kept_at_any_price():
    assert told(plan_of(tiny_site(TANK, "stores.tank.final=5 t"), [1, 1, 1, 900]), "pump") == [1, 1, 1, 1]


@pytest.mark.parametrize(("final", "soc"), [((), 0), (("batteries.cell.final=10 kWh",), 100)])
def test_a_battery_is_emptied_into_a_last_spike_unless_its_level_is_written(final, soc):
    text = "batteries: {cell: {capacity: 10 kWh, power: 10 kW, initial: 10 kWh}}\nbackground: {base: 10 kW}"
    assert expected(plan_of(tiny_site(text, *final), [1, 1, 1, 9]), "cell", "soc")[-1] == soc


def test_a_stock_costs_its_energy_its_starts_and_its_materials():
    costs = costs_of("""
        stores:
          ore: {unit: t, unlimited: true, price: 5 EUR/t}
          meal: {capacity: 9 t, initial: 1 t}
          brick: {capacity: 9 t, initial: 1 t, demand: 1 t/h}
        processes:
          mill: {rate: 2 t/h, takes: {ore: 1}, makes: {meal: 1}, power: 10 kW, start_cost: 16 EUR}
        batches:
          kiln: {size: 4 t, duration: 2 h, takes: {meal: 1.5}, makes: {brick: 1}, power: 3 kW, cost: 8 EUR}
        """)
    assert costs["meal"] == pytest.approx(5 + (2 * 10 + 16 / 8) / 2)
    assert costs["brick"] == pytest.approx(1.5 * 16 + (2 * 6 + 8) / 4)


def test_a_tank_costs_what_its_carrier_does_and_a_negative_price_counts_by_its_size():
    text = """
        carriers: {cold: {demand: 1 kW}}
        converters: {chiller: {makes: {cold: 4}, output: 0 .. 40 kW}}
        tanks: {ice: {carrier: cold, capacity: 9 kWh, power: 9 kW, initial: 50 %, charge_efficiency: 50 %}}
        """
    assert costs_of(text, [-1, 3])["ice"] == pytest.approx(2 / 4 / 0.5)


def test_a_buffer_is_not_sold_off_for_one_days_profit():
    site = tiny_site("""
        stores: {meal: {capacity: 9 t, initial: 5 t}, flour: {unit: t, price: 500 EUR/t}}
        processes:
          mill: {rate: 1 t/h, makes: {meal: 1}, power: 1 kW}
          grinder: {rate: 0 .. 2 t/h, takes: {meal: 1}, makes: {flour: 1}, power: 1 kWh/t}
        """)
    assert expected(plan_of(site, [1] * 4), "meal")[-1] == pytest.approx(5)


def test_a_store_does_not_drain_over_many_days():
    site = loop_site(
        TANK, "processes.pump.rate=0 .. 1.5 t/h", "control.every=3 h",
        "control.horizon=12 h", "control.stale_after=1 d", prices=[1] * 17 + [9] * 4 + [1],
    )  # fmt: skip
    levels = IdealLoop(site).run(5 * 24 * 3600).judge().report.outputs["tank"]["level"]
    assert levels[-24:].mean() >= levels[24:48].mean() - 0.01 > 2
