"""What the look-ahead hands to plans of 6 h, in closed loop."""

import pytest

from ehms.series.clock import HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import ehms_json

SILO = """
stores:
  silo: {capacity: 9 t, demand: {unit: t/h, daily: {"00:00": 0, "08:00": 1, "12:00": 0}}}
processes:
  mill: {rate: 1 t/h, makes: {silo: 1}, power: 10 kW}
"""
FANS = """
  fan_1: {power: 1 kW}
  fan_2: {power: 1 kW}
dependencies:
  - {when: fan_1 ends, never: fan_2 starts, after: 0 .. 2 h}
"""
OVEN = """
batches:
  oven: {size: 1 t, duration: 2 h, power: 1 kW}
"""
SLUDGE = """
stores:
  sludge: {capacity: 12 m3, initial: 6 m3}
processes:
  digester: {rate: 1 m3/h, makes: {sludge: 1}, power: 1 kW, schedule: mon-sun}
  centrifuge: {rate: 4 m3/h, takes: {sludge: 1}, power: 10 kW, window: ["00:00 .. 02:00", "14:00 .. 24:00"]}
"""


@pytest.mark.parametrize("other", ["", FANS, OVEN])
def test_cheap_hours_fill_a_silo_for_a_demand_beyond_the_horizon(other):
    loop = IdealLoop(loop_site(SILO + other, "control.look_beyond=6 h", prices=[1, 1, 9])).run(2 * HOUR)
    assert loop.did("mill") == [1, 1]


def test_a_tank_is_emptied_before_its_outlet_closes():
    # 12 m3 come between 02:00 and 14:00, so the tank must be empty by then.
    loop = IdealLoop(loop_site(SLUDGE, "control.look_beyond=12 h")).run(14 * HOUR)
    assert loop.did("centrifuge", "on")[:2] == [1, 1]
    assert loop.faults() == []


BAKERY = """
stores:
  bread: {capacity: 30 t, initial: 2 t, demand: 1 t/h}
batches:
  oven: {size: 4 t, duration: 2 h, makes: {bread: 1}, power: 1 kW, window: "00:00 .. 10:00"}
"""
PACKING = """
stores:
  bread: {capacity: 8 t}
  boxes: {capacity: 8 t, initial: 3 t, demand: 1 t/h}
batches:
  oven: {size: 4 t, duration: 2 h, makes: {bread: 1}, power: 1 kW, window: "00:00 .. 10:00"}
  packer: {size: 2 t, duration: 1 h, takes: {bread: 1}, makes: {boxes: 1}, power: 1 kW}
"""


@pytest.mark.parametrize("text", [BAKERY, PACKING], ids=["one store", "two stores"])
def test_batches_build_up_the_stock_for_the_hours_in_which_their_unit_is_closed(text):
    # Until 22:00, 22 t are drawn. That takes what is in store, and all five batches that fit.
    prices = [9, 9, 8, 8, 7, 7, 6, 6, 5]
    loop = IdealLoop(loop_site(text, "control.look_beyond=16 h", prices=prices)).run(10 * HOUR)
    assert [task[2] for task in loop.tasks() if task[0] == "oven"] == [0, 2, 4, 6, 8]
    assert loop.faults() == []


def test_a_floor_covers_the_batch_that_a_second_stage_has_in_progress():
    """New clay makes bricks by 29:00. The 23 t that lack until then take six batches, so 24 t of clay."""
    text = """
    stores:
      clay: {capacity: 60 t}
      bricks: {capacity: 14 t, initial: 6 t, demand: 1 t/h}
    batches:
      oven: {size: 1 .. 8 t, duration: 1 h, makes: {clay: 1}, power: 1 kWh/t, window: "00:00 .. 04:00"}
      kiln: {size: 4 t, duration: 4 h, takes: {clay: 1}, makes: {bricks: 1}, power: 1 kW}
    """
    loop = IdealLoop(loop_site(text, "control.look_beyond=24 h")).run(4 * HOUR)
    assert sum(task.size for task in loop.judge().report.tasks if task.unit == "oven") >= 24 - 1e-3


def test_a_tank_is_emptied_by_batches_before_their_unit_closes():
    # 12 m3 come by 12:00, on top of the 6 m3 in the tank, so both batches must run.
    press = "{size: 3 m3, duration: 1 h, takes: {sludge: 1}, power: 10 kW, window: '00:00 .. 02:00'}"
    settings = ["processes.centrifuge=null", f"batches.press={press}", "stores.sludge.capacity=12.5 m3"]
    loop = IdealLoop(loop_site(SLUDGE, *settings, "control.look_beyond=6 h")).run(12 * HOUR)
    assert loop.tasks() == [("press", "press", 0, 1), ("press", "press", 1, 2)]
    assert loop.faults() == []


def test_check_names_the_stores_that_it_cannot_help():
    assert "slab" in ehms_json("check", "steel-mill")["beyond_look_ahead"]
    assert ehms_json("check", "flour-mill")["beyond_look_ahead"] == []
