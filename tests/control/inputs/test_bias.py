"""Machines that steadily make less or draw more than the site file says."""

import pytest

from ehms.domain.snapshot import Snapshot
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.plugin.bias import Bias
from ehms.series.clock import HOUR
from ehms.simulation.imperfections import Imperfections
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import expected, plan_of, tiny_site, told

MILL = """
stores:
  flour: {capacity: 10 t, initial: 1 t}
processes:
  mill:
    rate: 2 t/h
    makes: {flour: 1}
    power: 4 kW + 8 kWh/t
    schedule: 00:00 .. 04:00
"""
BIASED = Imperfections(start_delay=20, ramp=40, makes_less=0.1, draws_more=0.15)


def bias(loop):
    return loop.site.assets["mill"].bias(loop.controller.snapshot())


def learnt(imperfections=BIASED, **options):
    return Loop(loop_site(MILL), imperfections=imperfections, **options).run(8 * MINUTE, tick=20)


@pytest.mark.parametrize(
    "mill",
    [
        "rate: 2 t/h, power: 4 kW + 8 kWh/t",
        "rate: 1 .. 2 t/h, power: {points: [[1, 19], [2, 20]]}",
        "rate: 2 t/h, states: {full: {power: 20 kW}}",
    ],
)
def test_a_plan_allows_for_a_bias(mill):
    site = tiny_site(f"""
    stores:
      flour: {{produce: 4 t by 2026-06-01T04:00}}
    processes:
      mill: {{makes: {{flour: 1}}, {mill}}}
    """)
    plan = plan_of(site, [1, 2, 3, 4], states={"mill": {"bias": {"flows": {"flour": 0.5}, "power": 1.2}}})
    assert told(plan, "mill", "on") == [1, 1, 1, 1]
    assert expected(plan, "mill", "power") == pytest.approx([24] * 4)


def test_reported_rates_and_powers_are_learnt_and_the_operator_is_told():
    loop = learnt()
    assert bias(loop) == Bias(rate=0.9, flows={"flour": 0.9}, power=1.15)
    assert loop.alarms() == {
        "bias:mill:flour": "mill makes 10 % less flour than stated, and plans allow for that. "
        "tiny.yaml:8: processes.mill.makes.flour: write 0.9",
        "bias:mill:power": "mill draws 15 % more than stated, and plans allow for that. "
        "tiny.yaml:9: processes.mill.power: write 4.6 kW + 9.2 kWh/t",
    }


def test_flows_that_are_off_alike_share_one_alarm():
    text = MILL.replace("stores:", "stores:\n  grain: {unit: t, unlimited: true}")
    loop = Loop(
        loop_site(text.replace("    makes:", "    takes: {grain: 2}\n    makes:")), imperfections=BIASED
    )
    assert loop.run(8 * MINUTE, tick=20).alarms()["bias:mill:grain+flour"] == (
        "mill takes 10 % less grain and makes 10 % less flour than stated, and plans allow for that. "
        "tiny.yaml:9: processes.mill.takes.grain: write 1.8; "
        "tiny.yaml:10: processes.mill.makes.flour: write 0.9"
    )


def test_no_bias_is_counted_twice_and_a_cycle_replays():
    loop = learnt().run(3 * HOUR, tick=5 * MINUTE)
    assert bias(loop) == Bias(rate=0.9, flows={"flour": 0.9}, power=1.15)
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(23, abs=0.1)
    cycle = loop.cycles()[-1]
    again = make_plan(loop.site, Snapshot.from_json(cycle.snapshot), Options(**cycle.options))
    assert again.cost == pytest.approx(cycle.plan["cost"])


def test_without_its_own_meter_the_sites_meter_accounts_for_it():
    loop = Loop(loop_site(MILL), imperfections=BIASED)
    loop.silent.add(("mill", "power"))
    loop.run(HOUR, tick=2 * MINUTE).exchange()
    assert bias(loop).power == 1
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(23, abs=0.3)


def test_the_level_shows_what_the_reported_rate_does_not():
    noisy = Imperfections(makes_less=0.2, level_noise=0.01, level_step=0.01)
    loop = Loop(loop_site(MILL), imperfections=noisy)
    loop.offsets["mill", "rate"] = 0.4  # it reports its setpoint
    loop.run(4 * HOUR, tick=4 * MINUTE)
    assert bias(loop).rate == 1
    assert bias(loop).flow("flour") == pytest.approx(0.8, abs=0.04)


def test_a_demand_that_is_too_high_is_not_blamed_on_a_machine():
    loop = IdealLoop(loop_site(MILL, "stores.flour.demand=1.8 t/h"))
    loop.site = loop_site(MILL, "stores.flour.demand=1.5 t/h")
    loop.restart()
    assert bias(loop.run(4 * HOUR, tick=5 * MINUTE)) == Bias()


def test_ramps_and_noise_teach_nothing():
    flaws = Imperfections(start_delay=30, ramp=6 * MINUTE, level_noise=0.01, level_step=0.01)
    loop = Loop(loop_site(MILL), noise=0.02, imperfections=flaws).run(12 * MINUTE, tick=20)
    assert not any(alarm["key"].startswith("bias") for r in loop.reports("alarms") for alarm in r["alarms"])


def test_plans_allow_for_a_bias_only_within_bounds():
    loop = learnt(Imperfections(makes_less=0.5, draws_more=-0.05))
    assert bias(loop).flows == {"flour": 0.7}
    assert "makes 50 % less flour than stated, and plans allow for 30 %" in loop.alarms()["bias:mill:flour"]


def test_it_outlasts_a_restart_and_is_forgotten_with_its_line(tmp_path):
    loop = learnt(database=tmp_path / "history.db")
    loop.restart(site=loop_site(MILL, "processes.mill.min_rest=1 min"))
    assert bias(loop) == Bias(rate=0.9, flows={"flour": 0.9}, power=1.15)
    corrected = ("processes.mill.power=4.6 kW + 9.2 kWh/t", "processes.mill.makes.flour=0.9")
    loop.restart(site=loop_site(MILL, corrected[0]))
    assert bias(loop) == Bias(rate=0.9, flows={"flour": 0.9})
    loop.restart(site=loop_site(MILL, *corrected))
    assert bias(loop.run(8 * MINUTE, tick=20)) == Bias(rate=0.9)
    assert loop.alarms() == {}


def test_a_plan_starts_from_a_filtered_level_but_a_jump_counts_at_once():
    loop = IdealLoop(loop_site(MILL, "processes.mill.schedule=12:00 .. 13:00"))
    for error in (0.2, -0.2) * 5:
        loop.offsets["flour", "level"] = error
        loop.run(1, tick=1)
    assert loop.controller.snapshot().states["flour"]["level"] == pytest.approx(1, abs=0.03)
    loop.offsets["flour", "level"] = 3
    loop.run(1, tick=1)
    assert loop.controller.snapshot().states["flour"]["level"] == 4


def test_a_spike_at_the_meter_starts_no_plan_but_a_lasting_load_does():
    loop = IdealLoop(loop_site(MILL)).run(15 * MINUTE)
    loop.plant.add_load(50, 20)
    assert len(loop.run(MINUTE, tick=5).cycles()) == 1
    loop.plant.add_load(50, HOUR)
    assert len(loop.run(MINUTE, tick=5).cycles()) == 2
