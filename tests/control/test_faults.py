"""What goes wrong while running, on a scripted clock. tests/service has the same with real processes."""

import math
import sqlite3
from contextlib import closing

import pytest

from benchmarks.fault_run import FaultRun
from ehms.control.inputs.inbox import MOST_SAMPLES
from ehms.domain.limit import Limit
from ehms.history import database
from ehms.plugin.messages import Notification, Reading
from ehms.series.clock import HOUR
from ehms.simulation.imperfections import IDEAL
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, Loop, loop_site

TWO = """
stores:
  flour: {produce: 4 t by 2026-06-01T06:00}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t}
  spare: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 40 kWh/t}
  fan: {power: 1 kW, schedule: "00:00 .. 24:00"}
"""


def loop_of(text=MILL, *settings, **options):
    return Loop(loop_site(text, *settings, prices=RISING), **options)


def latest(loop, asset):
    return [setpoint for setpoint in loop.setpoints() if setpoint.asset == asset][-1]


@pytest.mark.parametrize("value", [20_000, math.nan])
def test_a_wild_meter_sample_leaves_the_peak_alone(value):
    loop = loop_of(MILL, "tariff.demand={price: 0.01 EUR/kW}", imperfections=IDEAL).run(
        5 * MINUTE, tick=MINUTE
    )
    loop.silent.add(("grid", "power"))
    loop.deliver(Reading("grid", "power", value, loop.now))
    assert "set-aside:grid/power" in loop.alarms()
    loop.run(30 * MINUTE, tick=5 * MINUTE)
    assert loop.controller.estimator.states["tariff.demand"]["peak_kw"] == pytest.approx(20)
    assert loop.alarms() == {}


@pytest.mark.parametrize(("percent", "is_believed"), [(102, True), (200, False)])
def test_a_state_of_charge_far_over_full_is_set_aside(percent, is_believed):
    loop = loop_of("batteries: {battery: {capacity: 100 kWh, power: 10 kW, initial: 50 %}}").run(MINUTE)
    loop.silent.add(("battery", "soc"))
    loop.wait(1)
    loop.deliver(Reading("battery", "soc", percent, loop.now))
    assert ("set-aside:battery/soc" not in loop.alarms()) == is_believed
    assert (loop.controller.estimator.states["battery"]["level"] > 90) == is_believed


def test_a_counter_that_drops_to_zero_once_is_not_counted_twice():
    loop = loop_of().run(10 * MINUTE, tick=MINUTE)
    loop.silent.add(("flour", "made"))
    loop.deliver(Reading("flour", "made", 0, loop.now))
    assert "set-aside:flour/made" in loop.alarms()
    loop.silent.clear()
    loop.run(MINUTE).run(5 * HOUR)
    assert sum(loop.did("mill")) == pytest.approx(4, abs=1e-3)


def test_only_the_silent_asset_goes_to_its_safe_state():
    loop = loop_of(TWO, "control.stale_after=10 min", imperfections=IDEAL).run(5 * MINUTE)
    loop.silent.add(("mill", "on"))
    loop.run(15 * MINUTE)
    assert [latest(loop, name).values["on"] for name in ("mill", "spare", "fan")] == [False, True, True]
    assert loop.alarms() == {"signal:mill/on": "no reading of mill/on; held in the safe state: mill"}
    assert loop.reports("status")[-1]["held"] == {"mill": "no reading of mill/on"}
    loop.silent.clear()
    assert loop.run(HOUR).alarms() == {}
    assert [latest(loop, name).values["on"] for name in ("mill", "spare")] == [True, False]


@pytest.mark.parametrize("goes_on", [False, True])
def test_the_meter_tells_what_a_silent_machine_draws(goes_on):
    loop = loop_of(TWO, "control.stale_after=10 min", imperfections=IDEAL).run(5 * MINUTE)
    loop.silent |= {("mill", signal) for signal in loop.site.assets["mill"].signals}
    if goes_on:
        loop.plant.take_local("mill", HOUR, on=True)
        loop.silent |= {("mill", "local"), ("mill", "fault")}
    loop.run(50 * MINUTE, tick=MINUTE)
    unexplained_kw = loop.site.meter.state(loop.controller.snapshot()).recent_kw
    assert unexplained_kw == pytest.approx(20 * goes_on, abs=0.1)


def test_an_asset_that_was_never_heard_is_left_to_its_plc():
    loop = loop_of(TWO, "control.stale_after=10 min")
    loop.silent.add(("mill", "on"))
    loop.inbox.deliver(Reading("mill", "on", 1, loop.now - HOUR))  # a stale retained value
    assert {setpoint.asset for setpoint in loop.run(HOUR).setpoints()} == {"spare", "fan"}


def test_a_signal_that_is_sent_only_on_change_lives_with_its_gateway():
    loop = loop_of(
        MILL,
        "control.stale_after=10 min",
        "signals={'mill/*': {fresh_with: grid/power}}",
        imperfections=IDEAL,
    )
    loop.run(5 * MINUTE).run(5 * MINUTE)
    loop.silent.add(("mill", "on"))
    assert loop.run(HOUR).alarms() == {}
    loop.silent.add(("grid", "power"))
    assert "signal:mill/on" in loop.run(20 * MINUTE).alarms()


def test_after_an_hour_without_a_link_no_old_command_runs():
    loop = loop_of(MILL, "control.stale_after=10 min").run(30 * MINUTE)
    loop.wire.stop()
    loop.run(70 * MINUTE)
    before, back = len(loop.setpoints()), loop.now
    loop.wire.start()
    loop.run(10 * MINUTE)
    assert {setpoint.valid_from for setpoint in loop.setpoints()[before:]} == {back}


def test_a_gateway_that_reconnects_after_the_service_gets_its_setpoint():
    loop = loop_of(MILL, "control.repeat=30 min", imperfections=IDEAL).run(5 * MINUTE, tick=MINUTE)
    loop.wire.stop()
    loop.run(2, tick=1).wire.start()
    loop.run(5, tick=1)
    missed = len(loop.setpoints())
    assert len(loop.run(6, tick=1).setpoints()) == missed + 1
    assert len(loop.run(5 * MINUTE, tick=20).setpoints()) == missed + 2


def test_a_device_that_forgets_gets_its_setpoint_again():
    loop = loop_of(MILL, "control.repeat=30 min").run(5 * MINUTE, tick=MINUTE)
    loop.plant.command("mill", {"on": 0, "rate": 0}, hour(9))
    loop.run(MINUTE, tick=5)
    assert loop.plant.readings()["mill", "on"]
    assert loop.alarms() == {}


@pytest.mark.parametrize("fault", ["refused", "ignored"])
def test_a_device_under_local_control_is_planned_around(fault):
    loop = loop_of(TWO)
    if fault == "refused":
        loop.refusing["mill"] = "local"
    else:
        loop.deaf.add("mill")
    loop.run(10 * MINUTE, tick=MINUTE)
    assert list(loop.alarms()) == [f"{fault}:mill"]
    assert latest(loop, "spare").values["on"]


def test_a_machine_that_runs_under_local_control_is_counted_in():
    loop = loop_of(TWO, "tariff.energy=1 EUR/kWh", imperfections=IDEAL)
    loop.refusing["spare"] = "local"
    loop.plant.command("spare", {"on": 1, "rate": 1}, hour(9))
    loop.run(5 * MINUTE, tick=MINUTE)
    assert loop.controller.plan.steps[-1].setpoints["spare"] == {"on": True, "rate": 1}
    assert not latest(loop, "mill").values["on"]


def test_a_flood_is_bounded_and_costs_no_limit():
    loop = loop_of().run(MINUTE)
    for _ in range(MOST_SAMPLES + 10):
        loop.inbox.deliver(Reading("nobody", "x", 1, loop.now))
    for number in range(50):
        loop.inbox.deliver(Limit(str(number), hour(0), hour(1), 15))
    assert len(loop.inbox) == MOST_SAMPLES + 50
    loop.exchange()
    assert [cycle.reasons for cycle in loop.cycles()] == [["start"], ["new limit"]]
    assert "flood" in loop.alarms()


@pytest.mark.parametrize("killed", [False, True])
def test_a_locked_database_stops_nothing_and_loses_nothing(killed, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "BUSY_TIMEOUT_SECONDS", 0.01)
    loop = loop_of(database=tmp_path / "h.db", imperfections=IDEAL).run(HOUR)
    with closing(sqlite3.connect(tmp_path / "h.db")) as other:
        other.execute("begin immediate")
        loop.deliver(Limit("a", hour(1), hour(9), 10))
        loop.deliver(Notification("override", {"action": "off", "asset": "mill", "for": "1 h", "by": "Ana"}))
        loop.run(2 * HOUR)
        assert "locked" in loop.alarms()["history"]
    if killed:
        loop.kill()
    assert loop.run(3 * HOUR).alarms() == {}
    assert loop.did("mill") == [2, 0, 1, 1, 0, 0]
    assert [limit.id for limit in loop.history.limits(0)] == ["a"]
    assert {s["id"] for s in loop.history.setpoints(0, math.inf)} == {s.id for s in loop.setpoints()}
    assert list(tmp_path.glob("*spool*")) == []


def test_a_full_database_catches_up(tmp_path):
    loop = loop_of(database=tmp_path / "h.db", imperfections=IDEAL).run(HOUR)

    def allow(pages):
        with loop.history.database.transaction(writes=False) as connection:
            connection.exec_driver_sql(f"pragma max_page_count = {pages}")

    allow(1)
    assert "full" in loop.run(3 * HOUR).alarms()["history"]
    allow(10**6)
    assert loop.run(2 * HOUR).alarms() == {}
    assert len(loop.cycles()) == 6
    assert len(loop.history.telemetry("grid", "power", 0, math.inf)) == 6


def test_postgresql_may_go_away_and_come_back(postgres, postgres_url):
    loop = loop_of(database=postgres_url, imperfections=IDEAL).run(HOUR)
    postgres.stop()
    try:
        loop.deliver(Limit("a", hour(1), hour(9), 10))
        assert "s3cret" not in loop.run(2 * HOUR).alarms()["history"]
    finally:
        postgres.start()
    assert loop.run(3 * HOUR).alarms() == {}
    assert loop.did("mill") == [2, 1, 1, 0, 0, 0]
    assert (len(loop.cycles()), len(loop.history.limits(0))) == (6, 1)
    loop.history.close()


@pytest.mark.parametrize("jump", [-HOUR, HOUR])
def test_a_jump_of_the_clock_skips_and_doubles_nothing(jump):
    text = MILL.replace("4 t by", "6 t by")
    loop = loop_of(text, "control.stale_after=10 min", imperfections=IDEAL).run(90 * MINUTE)
    loop.clock_error = jump
    loop.run(5 * MINUTE)
    assert "clock" in loop.alarms()
    loop.run(5 * HOUR - 5 * MINUTE)
    assert sum(loop.did("mill", each=HOUR / 2)) / 2 == pytest.approx(6, abs=1e-3)
    assert len({s.id for s in loop.setpoints()}) == len({(s.id, s.valid_until) for s in loop.setpoints()})
    assert loop.alarms() == {}


@pytest.mark.parametrize("error", [-HOUR, HOUR])
def test_a_gateway_with_a_wrong_clock_is_still_heard(error):
    loop = loop_of(MILL, "control.stale_after=10 min", imperfections=IDEAL)
    loop.gateway_error = error
    assert list(loop.run(HOUR, tick=MINUTE).alarms()) == ["gateway-clock"]
    assert loop.did("mill")[0] > 1.9


def test_a_backlog_is_not_taken_for_a_slow_clock():
    loop = loop_of(imperfections=IDEAL).run(HOUR)
    loop.deliver(*(Reading("grid", "power", 7, hour(0) + minute * 60) for minute in range(1, 30)))
    assert loop.alarms() == {}
    assert loop.controller.estimator.known()["grid", "power"] == 20


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_day_of_faults_at_random(seed, tmp_path):
    run = FaultRun(tmp_path, seed, faults_per_day=40)
    run.days(1)
    assert run.offences == []
    assert len(run.injected) >= 10 and run.setpoints > 100
