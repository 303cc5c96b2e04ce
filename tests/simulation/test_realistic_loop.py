"""The service in closed loop with the realistic plant, which is the default of `Loop`."""

from ehms.series.clock import HOUR
from tests.loop import MINUTE, Loop, loop_site

PUMPS = """
stores:
  tank: {capacity: 20 m3, min: 4 m3, max: 18 m3, initial: 7 m3, demand: 8 m3/h}
processes:
  pump: {rate: 30 m3/h, makes: {tank: 1}, power: 15 kW, min_run: 15 min}
"""


def pumps():
    settings = ["control.step=15 min", "control.every=15 min", "control.horizon=2 h", "control.margin=2 %"]
    return Loop(loop_site(PUMPS, *settings, prices=[3, 1, 2]))


def test_a_tank_stays_in_its_band_although_the_pump_is_late_and_weak():
    loop = pumps().run(1.5 * HOUR, tick=MINUTE)
    assert loop.faults() == []
    assert loop.judge().report.outputs["pump"]["rate"].max() == 27


def test_a_pump_is_started_again_after_a_trip():
    loop = pumps()
    loop.plant.trip("pump", 5 * MINUTE)
    assert "fault:pump" in loop.run(2 * MINUTE, tick=MINUTE).alarms()
    assert "fault:pump" not in loop.run(43 * MINUTE, tick=MINUTE).alarms()
    assert loop.did("pump", "on", each=45 * MINUTE)[0] > 0
    assert loop.faults() == []
