"""Machines that take time to start, and that report local control or a fault."""

from dataclasses import replace
from textwrap import dedent

import pytest

from ehms.control.inputs.estimator import Estimator
from ehms.control.triggers import Reason
from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.planning.planner import make_plan
from ehms.plugin.messages import Reading
from ehms.series.clock import HOUR
from ehms.simulation.imperfections import Imperfections
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, snapshot_of, tiny_site, told, until_gap

# The mill makes 1 t in a minute. It is to start at once, since nothing is due later.
QUICK = """
stores:
  flour: {produce: 0.2 t by 2026-06-01T00:01}
processes:
  mill: {rate: 60 t/h, makes: {flour: 1}, power: 60 kW, min_run: 3 min}
background:
  lights: 10 kW
"""
MINUTES = ("control.step=1 min", "control.horizon=15 min", "control.every=15 min")
SLOW = Imperfections(start_delay=45)


def commands(loop, asset="mill"):
    """The seconds at which the asset was switched, and to what."""
    changes, on = [], False
    for setpoint in (s for s in loop.setpoints() if s.asset == asset):
        if setpoint.values["on"] != on:
            on = setpoint.values["on"]
            changes.append((setpoint.valid_from - loop.start, on))
    return changes


def reasons(loop):
    return [reason for cycle in loop.cycles() for reason in cycle.reasons]


def raised(loop):
    return {alarm["key"] for report in loop.reports("alarms") for alarm in report["alarms"]}


@pytest.mark.parametrize("event", ["plan", "restart", "kill"])
def test_an_accepted_start_is_a_start(event, tmp_path):
    site = loop_site(QUICK, *MINUTES)
    loop = Loop(site, database=tmp_path / "history.db", imperfections=SLOW).run(30, tick=5)
    {"plan": lambda: None, "restart": loop.restart, "kill": loop.kill}[event]()
    loop.controller.request(Reason.NEW_PRICES)
    loop.run(5 * MINUTE, tick=5)
    assert commands(loop) == [(0, True), (240, False)]  # it runs from 45 s, and owes 3 min
    assert not any(key.startswith(("ignored", "ladder")) for key in raised(loop))


def test_a_stated_delay_needs_no_second_plan():
    site = loop_site(QUICK, *MINUTES, "processes.mill.start_delay=45 s", "control.every=5 min")
    loop = Loop(site, imperfections=Imperfections(ramp=45)).run(5 * MINUTE, tick=5)
    assert commands(loop) == [(0, True), (240, False)]
    assert reasons(loop) == ["start"]
    assert raised(loop) == set()


def test_a_late_start_moves_the_planned_stop():
    loop = Loop(loop_site(QUICK, *MINUTES), imperfections=SLOW).run(5 * MINUTE, tick=5)
    assert commands(loop) == [(0, True), (240, False)]
    assert reasons(loop) == ["start", "mill started later than planned"]


@pytest.mark.parametrize(("delay", "alarms"), [("0 s", {"ignored:mill"}), ("4 min", set())])
def test_a_stated_delay_lengthens_the_wait_for_a_start(delay, alarms):
    site = loop_site(
        QUICK, *MINUTES, f"processes.mill.start_delay={delay}", "stores.flour.produce=9 t by 2026-06-01T00:12"
    )
    loop = Loop(site, imperfections=Imperfections(start_delay=0 if alarms == set() else 240))
    loop.run(8 * MINUTE, tick=10)
    assert {key for key in raised(loop) if key.startswith("ignored")} == alarms


def test_a_start_that_fails_is_reported_and_owes_no_rest():
    loop = Loop(loop_site(QUICK, *MINUTES, "processes.mill.min_rest=1 h"))
    loop.deaf.add("mill")
    loop.run(MINUTE, tick=5)
    assert loop.controller.estimator.states["mill"]["starting"]
    loop.run(2 * MINUTE, tick=5)
    assert "does not follow its setpoint" in loop.alarms()["ignored:mill"]
    state = loop.controller.estimator.states["mill"]
    assert (state["on"], state["since"]) == (False, None)


def test_a_stop_that_is_under_way_is_a_stop():
    loop = IdealLoop(loop_site(QUICK, *MINUTES, "processes.mill.min_rest=5 min")).run(3 * MINUTE, tick=5)
    loop.silent.add(("mill", "on"))  # its last report says that it runs
    loop.run(30, tick=5)
    assert loop.controller.estimator.states["mill"]["on"]
    assert not loop.controller.snapshot().states["mill"]["on"]
    assert reasons(loop) == ["start"]


TWO = """
stores:
  flour: {produce: 12 t by 2026-06-01T06:00}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t}
  spare: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 20 kWh/t}
batteries:
  battery: {capacity: 10 kWh, power: 5 kW}
"""
REPORTING = Imperfections(reports_outages=True)


def planned(loop, asset):
    return {step.setpoints[asset]["on"] for step in loop.controller.plan.steps}


def test_a_machine_with_a_fault_is_planned_as_stopped_until_it_clears():
    loop = Loop(loop_site(TWO), imperfections=REPORTING).run(MINUTE)
    loop.plant.trip("mill", 2 * MINUTE)
    loop.exchange()
    assert loop.alarms()["fault:mill"] == "mill reports a fault, and is planned as stopped"
    assert (planned(loop, "mill"), planned(loop, "spare")) == ({False}, {True})
    loop.run(2 * MINUTE, tick=10).exchange()
    assert loop.plant.readings()["mill", "on"]
    assert loop.alarms() == {}
    assert reasons(loop) == ["start", "mill reports a fault, and is planned as stopped", "mill is back"]


def test_a_machine_under_local_control_is_planned_as_it_runs():
    loop = Loop(loop_site(TWO), imperfections=REPORTING).run(MINUTE)
    for on, state in ((True, "running"), (False, "stopped")):
        loop.plant.take_local("spare", HOUR / 4, on)
        loop.run(MINUTE, tick=10)
        assert loop.alarms() == {"local:spare": f"spare is under local control, and is planned as {state}"}
        assert planned(loop, "spare") == {on}
    loop.run(14 * MINUTE, tick=MINUTE).exchange()
    assert loop.alarms() == {}
    assert reasons(loop)[-1] == "spare is back"


def test_everything_that_is_commanded_may_report_them():
    loop = IdealLoop(loop_site(TWO)).run(MINUTE)
    assert loop.alarms() == {}
    loop.deliver(Reading("battery", "fault", 1, loop.now))
    assert list(loop.alarms()) == ["fault:battery"]
    assert ("flour", "fault") not in loop.site.signals()


def test_a_stop_while_a_start_is_awaited_begins_a_rest():
    """The mill has been told again to run, as after local control, when it stops by itself."""
    site = loop_site(QUICK.replace("min_run", "min_rest"), *MINUTES)
    estimator = Estimator(site, MONDAY, {}, {})
    for second, runs in [(0, 1), (10, 1), (20, 0)]:
        estimator.take(Reading("mill", "on", runs, MONDAY + second), MONDAY + second)
        estimator.advance(MONDAY + second, {})
    for second in (30, 300, 310):
        estimator.advance(MONDAY + second, {"mill": {"on": 1, "rate": 60}})
    assert (estimator.states["mill"]["on"], estimator.states["mill"]["since"]) == (False, MONDAY + 20)


def test_no_rest_is_cut_short_to_feed_a_machine_that_is_held_on():
    site = tiny_site("""
    stores:
      meal: {capacity: 10 t, initial: 0 t}
    processes:
      mill: {rate: 1 t/h, makes: {meal: 1}, power: 10 kW, min_rest: 1 h}
      grinder: {rate: 1 t/h, takes: {meal: 1}, power: 10 kW}
    """)
    snapshot = snapshot_of(site, [1, 1, 1], states={"mill": {"on": False, "since": MONDAY}})
    held = replace(snapshot, overrides=(Override("local", "on", "grinder", MONDAY + 3 * HOUR, "ehms", 1.0),))
    assert told(make_plan(site, held, until_gap(0)), "mill", "on") == [0, 1, 1]


def without_plans(loop, seconds):
    """A cycle has begun, and takes this long."""
    for _ in range(seconds):
        loop.report()
        loop.controller.tick()
        loop.controller.begin()
        loop.wait(1)


def test_a_tripped_machine_is_stopped_and_rests_before_the_next_plan_comes():
    text = QUICK.replace("min_run", "min_rest").replace(
        "0.2 t by 2026-06-01T00:01", "9 t by 2026-06-01T00:10"
    )
    loop = Loop(loop_site(text, *MINUTES)).run(2 * MINUTE, tick=10)
    loop.plant.trip("mill", 8)
    without_plans(loop, 2)
    assert not loop.setpoints()[-1].values["on"]
    without_plans(loop, 90)
    assert [on for _, on in commands(loop)] == [True, False]


def test_no_machine_is_started_on_a_plan_that_passes_a_new_limit():
    text = QUICK.replace("0.2 t by 2026-06-01T00:01", "3 t by 2026-06-01T00:15")
    loop = IdealLoop(
        loop_site(
            text, *MINUTES, 'tariff.energy={unit: EUR/kWh, daily: {"00:00": 9, "00:01": 1, "00:04": 5}}'
        )
    )
    loop.run(58, tick=2)
    loop.inbox.deliver(Limit("a", loop.now, loop.now + 5 * MINUTE, 30))
    assert loop.controller.plan.steps[1].setpoints["mill"]["on"]
    without_plans(loop, 10)
    assert commands(loop) == []


@pytest.mark.parametrize(("shed", "meanwhile"), [("[]", []), ("[mill]", [1.5])])
def test_a_restart_sends_no_setpoint_that_passes_a_limit_from_the_queue(shed, meanwhile):
    text = """
    stores: {goods: {unit: t, unlimited: true, price: 100 EUR/t}}
    processes: {mill: {rate: 1 .. 2 t/h, makes: {goods: 1}, power: 10 kWh/t}}
    """
    loop = IdealLoop(loop_site(dedent(text), f"guard.shed={shed}")).run(5 * MINUTE)
    loop.restart()
    loop.sent.clear()
    loop.inbox.deliver(Limit("a", loop.now, loop.now + 55 * MINUTE, 15))
    loop.wait(1)
    loop.report()
    loop.controller.tick()
    assert [s.values["rate"] for s in loop.setpoints()] == pytest.approx(meanwhile, abs=0.05)
    assert loop.run(2).setpoints()[-1].values["rate"] == pytest.approx(1.5, abs=0.05)
