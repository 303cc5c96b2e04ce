"""The guard keeps the limits of circuits. Most plans are written by hand, so that only the guard acts."""

import random

import numpy as np
import pytest
from pytest import approx

from ehms.domain.limit import Limit
from ehms.errors import NoResultError
from ehms.plugin.messages import Reading
from ehms.series.clock import HOUR
from tests.control.dispatch.fixed_plans import following, sent
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY

WORKS = """
stores: {flour: {unit: t, unlimited: true}}
processes:
  mill: {rate: 2 .. 10 t/h, makes: {flour: 1}, power: 10 kWh/t}
  fan: {power: 40 kW}
  pump: {power: 50 kW}
circuits:
  main: {limit: 300 kW, feeds: [hall, pump]}
  hall: {limit: 160 kW, feeds: [mill, fan]}
guard: {shed: [pump, mill, fan], hold: 1 min}
"""
ON, OFF = {"on": True, "rate": 1.0}, {"on": False, "rate": 0.0}
ALL = {"mill": {"on": True, "rate": 10.0}, "fan": ON, "pump": ON}
ROOF = """
tariff: {export: {price: 0 EUR/kWh}}
background: {lights: 200 kW}
batteries: {cells: {capacity: 400 kWh, power: 100 kW, initial: 50 %}}
circuits: {roof: {limit: 80 kW, feeds: [cells]}}
"""
SUN = ["generators.pv={available: 150 kW, curtailable: true}", "circuits.roof.feeds=[cells, pv]"]
FREE = {"curtailed": False, "limit": 0.0}


def carried(loop, circuit, signal="power"):
    """What it truly carried in each second since the start."""
    run = loop.judge()
    steps = np.searchsorted(run.grid.ends, np.arange(loop.start, loop.now) + 0.5)
    return run.report.outputs[circuit][signal][steps]


def loaded(loop, kw, circuit, seconds=HOUR):
    loop.run(20, tick=2).plant.add_load(kw, seconds, circuit)
    return loop.run(40, tick=1)


def test_only_what_is_behind_the_overloaded_circuit_is_shed():
    loop = loaded(following(WORKS, [ALL]), 50, "hall")
    assert sent(loop, "pump", "on") == sent(loop, "fan", "on") == [True]
    assert 150 <= min(carried(loop, "hall")[-25:]) <= max(carried(loop, "hall")[-25:]) <= 160
    assert loop.alarms()["guard"] == "shed to keep circuit hall's limit of 160 kW: mill"


def test_an_outer_circuit_sheds_in_the_lists_order():
    loop = loaded(following(WORKS, [ALL]), 130, "main")
    assert (sent(loop, "pump", "on"), sent(loop, "mill", "rate")) == ([True, False], [10])


def test_an_outer_circuit_without_a_sub_meter_goes_by_the_inner_ones():
    loop = following(WORKS, [ALL], "circuits.main.limit=200 kW")
    loop.silent = {("main", "power")}
    assert sent(loaded(loop, 15, "hall"), "pump", "on") == [True, False]


def test_without_any_sub_meter_the_assets_own_reports_count():
    loop = following(WORKS, [ALL])
    loop.silent = {("main", "power"), ("hall", "power")}
    loop.run(20, tick=2).offsets["mill", "power"] = 28
    loop.run(40, tick=1)
    assert 8 <= sent(loop, "mill", "rate")[-1] <= 9.3


def test_a_sub_meter_that_falls_silent_leaves_the_unlisted_load_that_it_showed():
    loop = following(WORKS, [ALL], "control.stale_after=1 min")
    loop.plant.add_load(50, HOUR, "hall")
    loop.run(2 * MINUTE, tick=5).silent = {("main", "power"), ("hall", "power")}
    assert carried(loop.run(5 * MINUTE, tick=10), "hall")[30:].max() <= 160


def test_machines_that_report_no_rate_are_not_cut_twice_while_the_sub_meter_lags():
    loop = following(WORKS, [ALL])
    loop.silent = {("mill", "rate"), ("mill", "power"), ("hall", "power")}
    loop.plant.add_load(50, HOUR, "hall")
    for _ in range(20):  # the sub-meter goes on reading the 190 kW from before the cut
        loop.deliver(Reading("hall", "power", 190.0 if loop.slices else 50.0, loop.now))
        loop.wait(2)
    assert sent(loop, "mill", "rate")[-1] == approx(6.76)


def test_a_cut_that_a_new_load_hides_is_not_waited_for():
    loop = following(WORKS, [ALL]).run(20, tick=2)
    loop.plant.add_load(40, HOUR, "hall")
    while sent(loop, "mill", "rate")[-1] == 10:
        loop.run(1, tick=1)
    loop.plant.add_load(45, HOUR, "hall")
    assert carried(loop.run(25, tick=1), "hall")[-9:].max() <= 160


def test_a_load_elsewhere_on_the_site_sheds_nothing():
    assert sent(loaded(following(WORKS, [ALL]), 500, None), "mill", "rate") == [10]


def test_a_cut_is_restored_once_the_load_has_gone():
    loop = loaded(following(WORKS, [ALL]), 50, "hall", 2 * MINUTE).run(MINUTE, tick=5)
    assert sent(loop, "mill", "rate")[-1] < 7
    assert sent(loop.run(4 * MINUTE, tick=5), "mill", "rate")[-1] == 10
    assert "guard" not in loop.alarms()


def test_a_limit_in_kva_counts_the_reactive_power():
    """With 120 kW and 90 kvar the mill and the fan are at 150 kVA. 30 kW more make that 175."""
    lagging = [f"processes.{name}.power_factor=0.8" for name in ("mill", "fan")]
    step = {**ALL, "mill": {"on": True, "rate": 8.0}}
    loop = loaded(following(WORKS, [step], "circuits.hall.limit=160 kVA", *lagging), 30, "hall")
    assert carried(loop, "hall", "load")[[10, -1]] == approx([150, 157], abs=3)


def test_a_start_is_withheld_until_it_fits():
    steps = [{**ALL, "fan": OFF}, ALL]
    loop = following(WORKS, steps, "guard.shed=[fan]", "control.step=5 min", "control.horizon=1 h")
    loop.plant.add_load(30, 7 * MINUTE, "hall")
    assert sent(loop.run(6 * MINUTE, tick=10), "fan", "on") == [False]
    assert sent(loop.run(4 * MINUTE, tick=10), "fan", "on") == [False, True]
    assert carried(loop, "hall").max() <= 160


def test_room_is_made_for_a_start_before_it_draws():
    loop = following(WORKS, [{**ALL, "fan": OFF}, ALL], "control.step=5 min", "control.horizon=1 h")
    loop.plant.add_load(30, HOUR, "hall")
    assert sent(loop.run(6 * MINUTE, tick=10), "fan", "on") == [False, True]
    assert carried(loop, "hall").max() <= 160


def test_machines_that_take_turns_on_a_full_circuit_are_left_alone():
    steps = [{**ALL, "fan": OFF}, {**ALL, "mill": {"on": True, "rate": 6.0}}, {**ALL, "fan": OFF}]
    loop = following(WORKS, steps, "circuits.hall.limit=100 kW", "control.step=1 min", "control.horizon=1 h")
    loop.run(3 * MINUTE, tick=2)
    assert (sent(loop, "mill", "rate"), sent(loop, "fan", "on")) == ([10, 6, 10], [False, True, False])


def test_a_cut_for_the_site_is_not_restored_into_a_full_circuit():
    loop = following(WORKS, [ALL], "guard.shed=[fan]").run(20, tick=5)
    loop.deliver(Limit("a", MONDAY + 20, MONDAY + 2 * MINUTE, 160))
    loop.run(20, tick=5).plant.add_load(30, HOUR, "hall")
    assert sent(loop.run(5 * MINUTE, tick=10), "fan", "on") == [True, False]


def test_a_limit_that_cannot_be_kept_is_an_alarm_even_with_nothing_listed():
    loop = loaded(following(WORKS, [ALL], "guard.shed=[]"), 50, "hall", MINUTE)
    assert (
        loop.alarms()["guard:exhausted"]
        == "circuit hall's limit of 160 kW is passed; nothing more can be shed"
    )
    assert "guard:exhausted" not in loop.run(MINUTE, tick=5).alarms()


def test_a_charge_yields_at_once_and_comes_back():
    loop = loaded(following(ROOF, [{"cells": {"power": 70.0}}]), 30, "roof", MINUTE).run(MINUTE, tick=1)
    assert sent(loop, "cells", "power") == approx([70, 48.8, 70])
    assert (carried(loop, "roof") > 80).sum() <= 1


def test_a_listed_battery_carries_what_its_circuit_cannot():
    loop = loaded(following(ROOF, [{"cells": {"power": 0.0}}], "guard.shed=[cells]"), 120, "roof")
    assert sent(loop, "cells", "power") == approx([0, -41.2])


def test_a_discharge_for_the_site_stays_within_the_circuit_and_the_next_is_shed():
    settings = ["processes.fan={power: 40 kW}", "guard.shed=[cells, fan]", "tariff.connection_limit=250 kW"]
    loop = loaded(following(ROOF, [{"cells": {"power": 0.0}, "fan": ON}], *settings), 105, None)
    assert carried(loop, "roof").min() >= -80
    assert sent(loop, "fan", "on") == [True, False]


def test_a_charge_that_takes_up_a_surplus_stays_within_the_circuit():
    settings = ["generators.pv={available: 295 kW, curtailable: true}", "tariff.export=null"]
    loop = following(ROOF, [{"cells": {"power": 0.0}, "pv": FREE}], *settings).run(MINUTE, tick=1)
    assert 70 <= carried(loop, "roof")[-1] <= carried(loop, "roof").max() <= 80
    assert carried(loop, "grid")[-1] >= 0


@pytest.mark.parametrize(("power", "charge", "output"), [("100 kW", 71.2, 150), ("30 kW", 30, 108.8)])
def test_a_surplus_behind_a_circuit_is_stored_and_then_curtailed(power, charge, output):
    steps = [{"cells": {"power": -20.0}, "pv": FREE}]
    loop = following(ROOF, steps, *SUN, f"batteries.cells.power={power}").run(2 * MINUTE, tick=1)
    assert carried(loop, "cells")[5:] == approx(charge)
    assert carried(loop, "pv", "output")[5:] == approx(output)


def test_a_curtailed_generator_is_released_when_its_power_is_needed():
    steps = [{"cells": {"power": 0.0}, "pv": FREE}]
    loop = loaded(following(ROOF, steps, *SUN, "batteries.cells.power=30 kW"), 100, "roof").run(30, tick=1)
    assert (sent(loop, "pv", "curtailed"), sent(loop, "cells", "power")[-1]) == ([False, True, False], 0)
    assert carried(loop, "roof")[5:].min() >= -80


def test_an_export_that_cannot_be_stopped_is_an_alarm():
    settings = ["generators.pv={available: 150 kW}", SUN[1], "batteries.cells.power=30 kW"]
    loop = following(ROOF, [{"cells": {"power": 0.0}}], *settings).run(30, tick=1)
    assert "more flows back through roof than it may" in loop.alarms()["guard:exhausted"]


def test_a_stop_is_not_refused_for_an_export_that_can_be_curtailed():
    settings = [
        *SUN,
        "processes.fan={power: 100 kW}",
        "circuits.roof.feeds=[cells, pv, fan]",
        "guard.shed=[fan]",
    ]
    steps = [{"cells": {"power": 0.0}, "pv": FREE, "fan": ON}]
    loop = loaded(following(ROOF, steps, *settings, "tariff.connection_limit=200 kW"), 100, None)
    assert sent(loop, "fan", "on") == [True, False]


def test_with_no_plan_left_the_cars_safe_state_still_fits_their_circuit():
    garage = """
    cars:
      lot: {count: 4, present: "00:00 .. 12:00", capacity: 90 kWh, power: 4 .. 11 kW, leaves_with: 1 kWh}
    circuits: {garage: {limit: 22 kW, feeds: lot}}
    guard: {shed: lot}
    """
    loop = IdealLoop(loop_site(garage, "control.horizon=1 h")).run(10)

    def broken(*_):
        raise NoResultError("the solver hangs")

    loop.planner = broken
    loop.run(HOUR - 10, tick=20 * MINUTE).run(10 * MINUTE, tick=20)
    assert "ladder:safe_state" in loop.alarms()
    assert 20 <= carried(loop, "garage")[-1] <= carried(loop, "garage").max() <= 22


def test_after_a_restart_the_circuit_is_still_kept():
    loop = loaded(following(WORKS, [ALL]), 50, "hall")
    loop.restart()
    assert carried(loop.run(30, tick=1), "hall")[-20:].max() <= 160


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_an_imperfect_plant_is_overloaded_only_briefly(seed):
    dice = random.Random(seed)
    settings = [
        "stores.flour={produce: 50 t per day by 06:00}",
        "batteries.cells={capacity: 100 kWh, power: 40 kW, initial: 50 %}",
        "cars.lot={count: 3, capacity: 60 kWh, power: 4 .. 11 kW, leaves_with: 40 %}",
        "cars.lot.present=00:00 .. 03:00",
        f"circuits.hall={{limit: {dice.randint(110, 140)} kW, feeds: [mill, fan, lot]}}",
        f"circuits.main={{limit: {dice.randint(150, 170)} kW, feeds: [hall, pump, cells]}}",
        f"guard.shed={dice.sample(['cells', 'lot', 'mill'], 3)}",
        "control.margin=2 %",
    ]
    loop = Loop(loop_site(WORKS, *settings, prices=[1, 2, 3, 4]), noise=0.003, seed=seed).run(
        2 * MINUTE, tick=4
    )
    for _ in range(3):
        loop.plant.add_load(dice.uniform(20, 60), dice.uniform(60, 150), dice.choice(["hall", "main"]))
        loop.run(3 * MINUTE, tick=2)
    for name in ("hall", "main"):
        is_over = carried(loop, name)[2 * 60 :] > 1.02 * loop.site.assets[name].limit
        assert np.convolve(is_over, np.ones(60)).max() <= 20
    assert min(loop.did("mill", each=MINUTE)[2:]) > 0
