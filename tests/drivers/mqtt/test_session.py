"""The persistent session and the broker's size limit, on Mosquitto."""

import json
import signal
import tempfile
from contextlib import contextmanager
from datetime import UTC
from pathlib import Path

import pytest

from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Delivery, Reading, Report, Setpoint
from ehms.simulation.broker import embedded_broker
from ehms_drivers.mqtt import MqttDriver, MqttSettings
from ehms_drivers.mqtt.codec import Message
from ehms_drivers.mqtt.packet_size import SizeLimit
from tests.brokers import HOST, Listener, mosquitto, wait_until  # noqa: F401

LIMIT, POWER = "ehms/mill/ldc/limit", "ehms/mill/telemetry/grid/power"
versions = pytest.mark.parametrize("version", ["3.1.1", 5])


@pytest.fixture
def broker(request):
    return request.getfixturevalue("mosquitto")


def reconfigure(broker, config):
    broker.stop()
    broker.config = config
    broker.start()


class Service:
    """Stands in for the control loop."""

    def __init__(self, port, confirms, topics, settings):
        self.confirms, self.inbox = confirms, []
        context = DriverContext("mill", UTC, lambda: 99.0, self.deliver, topics, durable=True)
        self.driver = MqttDriver(MqttSettings(host=HOST, port=port, **settings), context)

    def deliver(self, message):
        if self.confirms and isinstance(message, Delivery) and message.confirm:
            message.confirm()
        self.inbox.append(message)

    def messages(self):
        return [m.message for m in self.inbox if isinstance(m, Delivery) and m.message]

    def ids(self):
        return [message.id for message in self.messages()]

    def take_charge(self):
        self.driver.take_charge()
        wait_until(lambda: self.driver._persistent.connected)


@contextmanager
def running(port, in_charge=True, confirms=True, topics=("override",), **settings):
    service = Service(port, confirms, topics, settings)
    try:
        service.driver.start()
        wait_until(lambda: service.driver.connected)
        if in_charge:
            service.take_charge()
        yield service
    finally:
        service.driver.stop()


def send(port, *names):
    with Listener(port, "none") as utility:
        for name in names:
            utility.publish(LIMIT, {"id": name, "cancel": True})


@versions
def test_limits_wait_for_the_service_and_telemetry_and_overrides_do_not(broker, version):
    with running(broker.port, version=version):
        pass
    with Listener(broker.port, "none") as plant:
        plant.publish(POWER, 5)
        plant.publish("ehms/mill/override", {"action": "shadow", "for": "1 h", "by": "Ana"})
        plant.publish("ehms/mill/ack/dryer", {"id": "s", "accepted": False})
    send(broker.port, "a", "b")
    with running(broker.port, version=version) as service:
        send(broker.port, "c")
        wait_until(lambda: "c" in service.ids())
    assert service.ids() == ["a", "b", "c"]
    assert all(isinstance(message, Delivery) for message in service.inbox)


@versions
def test_a_message_comes_again_until_it_is_confirmed(broker, version):
    with running(broker.port, version=version):
        pass
    send(broker.port, "a")
    for confirms in (False, True):
        with running(broker.port, confirms=confirms, version=version) as service:
            assert wait_until(service.ids) == ["a"]
    send(broker.port, "b")
    with running(broker.port, version=version) as service:
        assert wait_until(service.ids) == ["b"]


def test_a_long_queue_is_read_only_as_fast_as_it_is_confirmed(broker):
    reconfigure(broker, "max_inflight_messages 0")
    names = [str(number) for number in range(600)]
    with running(broker.port):
        pass
    send(broker.port, *names)
    with running(broker.port, in_charge=False, confirms=False) as service:
        service.driver.take_charge()
        wait_until(lambda: len(service.inbox) >= 200)
        send(broker.port, "last")
        assert len([delivery for delivery in service.inbox if delivery.confirm]) == 200
        service.confirms = True
        for delivery in service.inbox[:200]:
            delivery.confirm()
        wait_until(lambda: service.ids()[-2:] == ["599", "last"])
    assert [name for name in service.ids() if name != "last"] == names


def test_a_copy_that_is_not_in_charge_takes_nothing_from_the_session(broker):
    with running(broker.port):
        pass
    send(broker.port, "a")
    with running(broker.port, in_charge=False) as second:
        send(broker.port, "b")
        assert wait_until(second.ids) == ["b"]
    with running(broker.port) as first:
        wait_until(lambda: first.ids() == ["a", "b"])


def test_a_message_that_both_connections_hear_is_taken_once(broker):
    with running(broker.port):
        pass
    with running(broker.port, in_charge=False) as service:
        send(broker.port, "a")
        wait_until(service.ids)
        service.take_charge()
        wait_until(lambda: len(service.inbox) == 2)
    assert service.ids() == ["a"]


def test_a_topic_that_the_site_file_has_lost_is_given_up(broker):
    reconfigure(broker, "log_type all")
    with running(broker.port, topics=("orders/shop",)):
        pass
    with Listener(broker.port, "none") as office, running(broker.port) as service:
        office.publish("ehms/mill/orders/shop", {})
        assert "no longer has this topic" in wait_until(service.messages)[0].cause
        wait_until(lambda: "Received PUBACK from ehmsq" in broker.log())
        office.publish("ehms/mill/orders/shop", {})
        send(broker.port, "a")
        wait_until(lambda: len(service.messages()) > 1)
        assert service.messages()[1].id == "a"


@versions
def test_a_broker_with_persistence_keeps_a_limit_across_its_own_restart(broker, version):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)  # the broker drops root
        reconfigure(broker, f"persistence true\npersistence_location {folder}/")
        with running(broker.port, version=version):
            pass
        send(broker.port, "before")
        broker.process.terminate()
        broker.process.wait()
        reconfigure(broker, broker.config)
        send(broker.port, "after")
        with running(broker.port, version=version) as service:
            wait_until(lambda: service.ids() == ["before", "after"])


def test_a_broker_that_is_away_is_tried_five_times_a_second_however_long(broker, monkeypatch):
    with running(broker.port) as service:
        persistent, waits = service.driver._persistent, []
        monkeypatch.setattr(persistent._stopping, "wait", waits.append)
        broker.stop()
        wait_until(lambda: len(waits) > 20)
        monkeypatch.undo()
        assert set(waits) == {0.2}
        broker.start()
        wait_until(lambda: persistent.connected)
        send(broker.port, "a")
        assert wait_until(service.ids) == ["a"]


@pytest.mark.slow
@pytest.mark.parametrize("config", ["clientid_prefixes ehms", "use_username_as_clientid true"])
def test_a_broker_that_refuses_the_session_raises_an_alarm_and_limits_are_still_heard(broker, config):
    reconfigure(broker, config)
    with running(broker.port, in_charge=False, username="ehms") as service:
        driver = service.driver
        driver._persistent._client_id = "unwanted"
        assert "keeps no session" in wait_until(lambda: driver.take_charge() or driver.faults.get("session"))
        wait_until(lambda: driver.connected and not driver._persistent.connected)
        # No other client can connect, so the driver itself publishes.
        wait_until(
            lambda: (
                driver._connection.publish(Message(LIMIT, b'{"id": "a", "cancel": true}')) and service.ids()
            )
        )
        assert service.ids()[0] == "a"


def test_the_built_in_broker_serves_both_connections():
    with embedded_broker() as port, running(port) as service, Listener(port, "none") as plant:
        send(port, "a")
        assert wait_until(service.ids) == ["a"]
        plant.publish(POWER, 5)
        wait_until(lambda: Reading("grid", "power", 5, 99.0) in service.inbox)


@pytest.mark.parametrize(
    ("settings", "drops", "least"),
    [({"version": 5}, 0, 19_800), ({"max_packet_size": 20_000}, 0, 19_800), ({}, 2, 15_800)],
)
def test_a_report_that_is_too_large_is_cut_down_and_setpoints_go_on(broker, settings, drops, least):
    reconfigure(broker, "max_packet_size 20000")
    steps = [f"{number:097}" for number in range(3000)]
    with Listener(broker.port) as plant, running(broker.port, **settings) as service:
        driver = service.driver
        driver.send(Report("plan", {"id": 1, "steps": steps}))
        plan = wait_until(lambda: plant.bodies("ehms/mill/plan"))[0]
        assert plan == {"id": 1, "steps": steps[: len(plan["steps"])], "truncated": True}
        assert least < 100 * len(plan["steps"]) < 20_000
        assert "ehms/mill/plan is cut down" in driver.faults["size"]
        assert driver.send(Setpoint("s", "dryer", 1, 0, 900, {"rate": 1}))
        wait_until(lambda: plant.bodies("ehms/mill/setpoint/dryer"))
        assert plant.bodies("ehms/mill/status").count({"state": "offline"}) == drops
        assert driver.send(Report("plan", {"id": 2, "steps": steps[:5]}))
        assert driver.faults == {}


def test_an_answer_that_a_lost_link_has_swallowed_is_sent_again_and_a_setpoint_is_not(broker):
    with running(broker.port) as service:
        broker.process.send_signal(signal.SIGSTOP)
        assert service.driver.send(Setpoint("s", "dryer", 1, 0, 900, {"rate": 1}))
        assert service.driver.send(Report("ldc/response", {"id": "a"}))
        reconfigure(broker, "log_type all")
        wait_until(lambda: "ehms/mill/ldc/response" in broker.log())
        assert "setpoint" not in broker.log()


def test_one_lost_link_is_chance_and_what_cannot_be_cut_is_not_sent():
    limit = SizeLimit(None)
    report = Message("plan", json.dumps({"id": 1, "units": {"a": "x" * 5000}}).encode(), is_report=True)
    for _ in range(2):
        limit.link_lost(5000)
        assert limit.fitted(report) == report
        limit.passed(5000)
    limit.link_lost(5000)
    limit.link_lost(5000)
    assert json.loads(limit.fitted(report).payload) == {"id": 1, "truncated": True}
    assert limit.fitted(Message("setpoint", b"x" * 4000))
    assert limit.fitted(Message("setpoint", b"x" * 5000)) is None
    assert "plan is cut down, setpoint is not sent" in limit.fault
