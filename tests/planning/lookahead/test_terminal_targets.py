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


def test_check_names_the_stores_that_it_cannot_help():
    assert "slab" in ehms_json("check", "steel-mill")["beyond_look_ahead"]
    assert ehms_json("check", "flour-mill")["beyond_look_ahead"] == []
