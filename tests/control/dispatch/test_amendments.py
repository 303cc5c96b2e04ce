"""What is sent while the plan is outdated, and no new one comes."""

import pytest

from ehms.errors import NoResultError
from ehms.series.clock import HOUR
from tests.loop import MINUTE, IdealLoop, loop_site

LINE = """
stores:
  meal: {capacity: 5 t, initial: 0.2 t, final: 0.2 t}
  flour: {produce: 6 t by 2026-06-01T06:00}
processes:
  mill: {rate: 1 t/h, makes: {meal: 1}, power: 10 kW, min_rest: 31 min}
  grinder: {rate: 1 t/h, takes: {meal: 1}, makes: {flour: 1}, power: 10 kW}
"""


def dead(*_):
    raise NoResultError("the solver crashed")


def test_a_machine_keeps_its_rest_when_that_starves_the_next_one():
    loop = IdealLoop(loop_site(LINE)).run(10 * MINUTE, tick=MINUTE)
    loop.planner = dead
    loop.plant.take_local("mill", MINUTE, False)
    loop.run(50 * MINUTE, tick=MINUTE / 2)
    assert loop.did("mill", "on", each=10 * MINUTE)[:4] == [1, 0, 0, 0]
    assert loop.did("mill", "on", each=10 * MINUTE)[5] == loop.did("grinder", "on", each=10 * MINUTE)[5] == 1
    assert loop.did("grinder", "on", each=10 * MINUTE)[3] == 0  # the meal lasted for 12 minutes
    assert not any("empty" in fault for fault in loop.faults())


def test_a_machine_that_its_plc_starts_during_the_first_plan_keeps_its_minimum_run():
    loop = IdealLoop(loop_site("processes: {fan: {power: 10 kW, min_run: 30 min}}"))
    loop.report()
    loop.controller.tick()
    cycle = loop.controller.begin()
    loop.plant.take_local("fan", HOUR, True)
    for _ in range(3):
        loop.wait(1)
        loop.report()
        loop.controller.tick()
    loop.controller.finish(cycle, cycle.solve(loop.planner))
    loop.run(10, tick=1)
    assert {setpoint.values["on"] for setpoint in loop.setpoints()} == {True}


@pytest.mark.parametrize(("min_run", "is_kept"), [("30 min", True), ("0 min", False)])
def test_a_machine_that_its_plc_starts_against_its_setpoint_keeps_its_minimum_run(min_run, is_kept):
    loop = IdealLoop(loop_site(f"processes: {{fan: {{power: 10 kW, min_run: {min_run}}}}}")).run(20, tick=10)
    loop.plant.command("fan", {**loop.setpoints()[-1].values, "on": True}, loop.now + HOUR)
    loop.report()
    loop.wait(1)
    loop.run(100, tick=2)
    assert loop.plant.readings()["fan", "on"] == is_kept
