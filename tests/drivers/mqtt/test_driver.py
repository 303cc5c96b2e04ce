import math
import signal
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC

import pytest

from ehms.control.links import driver_type
from ehms.domain.limit import Limit
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Ack, LimitWithdrawn, Reading, Report, Setpoint, Unreadable
from ehms.simulation.broker import embedded_broker
from ehms_drivers.mqtt import MqttDriver, MqttSettings
from tests.brokers import HOST, TIMEOUT, Listener, mosquitto, wait_until  # noqa: F401

NOW = 99.0
POWER = "ehms/mill/telemetry/grid/power"
STATUS = "ehms/mill/status"
DRYER = "ehms/mill/setpoint/dryer"


@pytest.fixture
def broker(request):
    return request.getfixturevalue("mosquitto")


@pytest.fixture(params=["mosquitto", "embedded"])
def port(request):
    if request.param == "mosquitto":
        yield request.getfixturevalue("mosquitto").port
    else:
        with embedded_broker() as port:
            yield port


@contextmanager
def running(port, deliver=lambda _: None, wait=True, **settings):
    context = DriverContext("mill", UTC, lambda: NOW, deliver)
    driver = MqttDriver(MqttSettings(host=HOST, port=port, **settings), context)
    driver.start()
    try:
        wait_until(lambda: driver.connected or not wait)
        yield driver
    finally:
        driver.stop()


def setpoint(name, rate=1.0):
    return Setpoint(name, "dryer", 1, 0, 900, {"rate": rate})


def retained(port):
    """What the broker has stored: all that a new subscriber hears before its own marker."""
    with Listener(port) as late:
        late.publish("marker", 1)
        wait_until(lambda: late.bodies("marker"))
        return {topic: body for topic, body, retain in late.messages if retain}


def test_the_entry_point_finds_the_driver():
    assert driver_type("mqtt") is MqttDriver


def test_each_inbound_message_is_delivered_once(port):
    inbox = []
    span = {"start": "1970-01-01T00:00Z", "end": "1970-01-01T01:00Z"}
    with Listener(port, "none") as plant:
        plant.publish(POWER, 1, retain=True)
        with running(port, inbox.append):
            wait_until(lambda: inbox)
            plant.publish(POWER, b"", retain=True)
            plant.publish(POWER, 2)
            plant.publish("ehms/other/telemetry/grid/power", 3)
            plant.publish("ehms/mill/ack/dryer", {"id": "s", "accepted": True})
            plant.publish("ehms/mill/ldc/limit", {"id": 1, "limit_kw": 300} | span)
            plant.publish("ehms/mill/ldc/limit", {"id": 1, "cancel": True})
            plant.publish("ehms/mill/prices", {"unit": "EUR/MWh", "intervals": [{"value": 40} | span]})
            wait_until(lambda: len(inbox) >= 6)
    assert inbox[:-1] == [
        Reading("grid", "power", 1, NOW, good=False, retained=True),
        Reading("grid", "power", 2, NOW),
        Ack("dryer", "s", True),
        Limit("1", 0, 3600, 300),
        LimitWithdrawn("1"),
    ]
    assert inbox[-1].series.intervals() == [(0, 3600, 40)]


def test_stop_flushes_and_only_plan_alarms_and_status_are_retained(port):
    with Listener(port) as plant:
        with running(port) as driver:
            assert all(driver.send(setpoint(str(number))) for number in range(200))
            for subject in ("ldc/response", "ldc/forecast", "plan", "alarms", "status"):
                assert driver.send(Report(subject, {"is": subject}))
        assert not driver.connected and not driver.send(setpoint("late"))
        wait_until(lambda: len(plant.messages) >= 205)
        assert [body["id"] for body in plant.bodies(DRYER)] == [str(number) for number in range(200)]
    assert retained(port) == {f"ehms/mill/{name}": {"is": name} for name in ("plan", "alarms", "status")}


def test_a_prefix_moves_both_directions(port):
    inbox = []
    with Listener(port) as plant, running(port, inbox.append, prefix="works/hall 2/") as driver:
        plant.publish("works/hall 2/telemetry/grid/power", 5)
        assert not driver.send(setpoint("not a number", math.nan))
        assert driver.send(setpoint("s"))
        assert wait_until(lambda: plant.bodies("works/hall 2/setpoint/dryer"))[0]["id"] == "s"
        assert wait_until(lambda: inbox) == [Reading("grid", "power", 5, NOW)]


def test_bad_payloads_and_a_failing_receiver_do_not_cost_the_session(port):
    inbox = []

    def deliver(message):
        inbox.append(message)
        raise RuntimeError("a fault in the service")

    with Listener(port, "none") as plant, running(port, deliver):
        for payload in (b"{", b"\xff\xfe1", b"1" * 10_000_000, b"[" * 100_000, b"NaN", b"7"):
            plant.publish(POWER, payload)
        wait_until(lambda: len(inbox) >= 6)
    assert [type(message) for message in inbox] == [Unreadable] * 5 + [Reading]


def test_the_will_speaks_for_a_killed_service(port):
    program = f"""
import datetime, sys, time
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Report
from ehms_drivers.mqtt import MqttDriver, MqttSettings
context = DriverContext("mill", datetime.UTC, time.time, id)
driver = MqttDriver(MqttSettings(host="{HOST}", port={port}), context)
driver.send(Report("status", dict(state="running")))
driver.start()
sys.stdin.read()
"""
    with Listener(port) as plant:
        with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE) as service:
            wait_until(lambda: plant.bodies(STATUS))
            service.kill()
        wait_until(lambda: len(plant.messages) == 2)
        assert plant.bodies(STATUS) == [{"state": "running"}, {"state": "offline"}]
    assert retained(port) == {STATUS: {"state": "offline"}}


def test_the_broker_may_be_absent_at_start(broker, caplog):
    broker.stop()
    with running(broker.port, wait=False) as driver:
        wait_until(lambda: "no connection" in caplog.text)
        assert not driver.connected
        broker.start()
        wait_until(lambda: driver.connected)


def test_a_refusal_is_logged_with_its_cause(broker, caplog):
    broker.stop()
    broker.config = "allow_anonymous false"
    broker.start()
    with running(broker.port, wait=False) as driver:
        wait_until(lambda: "Not authorized" in caplog.text)
        assert not driver.connected


def test_a_restart_restores_subscriptions_and_reports_but_no_setpoint(broker):
    inbox = []
    with running(broker.port, inbox.append) as driver:
        driver.send(Report("plan", {"plan": 1}))
        driver.send(Report("status", {"state": "old"}))
        broker.process.send_signal(signal.SIGSTOP)
        assert driver.send(setpoint("never acknowledged"))
        broker.stop()
        wait_until(lambda: not driver.connected)
        assert not driver.send(setpoint("while away"))
        assert not driver.send(Report("status", {"state": "new"}))
        # This broker logs all it receives, so nothing can slip by before a listener is there.
        broker.config = "log_type all"
        broker.start()
        wait_until(lambda: driver.connected)
        with Listener(broker.port) as plant:
            assert driver.send(setpoint("fresh"))
            assert wait_until(lambda: plant.bodies(DRYER))[0]["id"] == "fresh"
            plant.publish(POWER, 5)
            assert wait_until(lambda: inbox) == [Reading("grid", "power", 5, NOW)]
        assert retained(broker.port) == {"ehms/mill/plan": {"plan": 1}, STATUS: {"state": "new"}}
    received = [line for line in broker.log().splitlines() if "Received PUBLISH" in line and DRYER in line]
    assert len(received) == 1 and "q1, r0" in received[0]


def test_the_embedded_broker_stops_silently_under_connected_clients():
    program = """
import socket, threading
from paho.mqtt.client import CallbackAPIVersion, Client
from ehms.simulation.broker import embedded_broker
heard = threading.Event()
client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
client.on_message = lambda *_: heard.set()
with socket.socket() as mute, embedded_broker() as port:
    mute.connect(("127.0.0.1", port))
    client.connect("127.0.0.1", port)
    client.subscribe("a", 1)
    for _ in range(500):
        client.publish("a", "1", 1)
    client.loop_start()
    assert heard.wait()
assert "ehms-broker" not in [thread.name for thread in threading.enumerate()]
client.loop_stop()
del client
"""
    done = subprocess.run(
        [sys.executable, "-W", "always", "-c", program], capture_output=True, timeout=TIMEOUT
    )
    assert (done.returncode, done.stdout, done.stderr.decode()) == (0, b"", "")
