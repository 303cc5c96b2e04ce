import json
import time

import pytest

from ehms.errors import InputError
from ehms.plugin.messages import Reading
from ehms_drivers.mqtt.codec import Message
from tests.brokers import HOST, Listener, wait_until
from tests.drivers.links import driver_of, grind, linked
from tests.sites import ehms

T, NOW = 1767225600, 1767225700
SIEMENS = "ie/d/j/simatic/v1/s7c1/dp/r/plc/default"


def metadata(**ids):
    definitions = [{"name": name, "id": number} for name, number in ids.items()]
    return {"connections": [{"name": "plc", "dataPoints": [{"dataPointDefinitions": definitions}]}]}


def heard(mapping, *messages):
    inbox = []
    driver = driver_of("mqtt", {"signals": {"grid/power": {"topic": "t", **mapping}}}, inbox, now=lambda: NOW)
    for topic, body in messages:
        driver._receive(Message(topic, json.dumps(body).encode()))
    return [(item.value, item.time, item.good) if isinstance(item, Reading) else item.cause for item in inbox]


@pytest.mark.parametrize(
    ("mapping", "body", "readings"),
    [
        (
            {"preset": "kepware", "tag": "Plant.Mill.kW"},
            {
                "values": [
                    {"id": "x", "v": 1},
                    *({"id": "Plant.Mill.kW", "v": 78.2, "q": q, "t": T * 1000} for q in (True, False)),
                ]
            },
            [(78.2, T, True), (78.2, T, False)],
        ),
        ({"preset": "node-red"}, 78.2, [(78.2, NOW, True)]),
        ({"preset": "node-red", "tag": "kw"}, {"run": True}, []),
        ({"preset": "telegraf", "tag": "kw"}, {"fields": {"kw": 78.2}, "timestamp": T}, [(78.2, T, True)]),
        (
            {"preset": "telegraf", "tag": "kw", "where": {"tags.host": "b"}},
            {
                "metrics": [
                    {"fields": {"kw": n}, "tags": {"host": host}, "timestamp": T}
                    for n, host in enumerate("ab")
                ]
            },
            [(1, T, True)],
        ),
        (
            {"preset": "hivemq", "tag": "kw"},
            {"value": 5, "timestamp": T * 1000, "tagName": "kw"},
            [(5, T, True)],
        ),
        ({"preset": "hivemq", "tag": "kw"}, {"value": 5, "tagName": "other"}, []),
        (
            {"path": "a[1].b", "scale": 10, "unit": "W", "quality": "ok", "good": [0]},
            {"a": [0, {"b": "250"}], "ok": 0},
            [(2.5, NOW, True)],
        ),
        ({}, {"a": 1}, ["expected a number, not an object; check the 'path'"]),
    ],
)
def test_gateway_shapes(mapping, body, readings):
    assert heard(mapping, ("t", body)) == readings


def test_siemens_ids_follow_the_metadata():
    data = (
        SIEMENS,
        {
            "vals": [
                {"id": "103", "val": 7, "ts": "2026-01-01T00:00:00.0000000Z", "qc": 3},
                {"id": "9", "val": 8, "qc": 1},
            ]
        },
    )
    first, second = (("ie/m/j/simatic/v1/s7c1/dp", metadata(kw=number)) for number in ("103", "9"))
    mapping = {"preset": "siemens", "topic": SIEMENS, "tag": "kw"}
    assert heard(mapping, data, first, data, second, data) == [(7, T, True), (8, NOW, False)]


def test_writes_follow_their_templates_with_the_start_last(mosquitto):
    tags = {"grinder/on": {"tag": "Run"}, "grinder/rate": {"tag": "Feed", "unit": "kg/h", "scale": 10}}
    whole = {
        "grinder": {"topic": "set", "template": {"go": "{on}", "text": "at {rate}", "for": "{valid_for}"}}
    }
    settings = {"host": HOST, "port": mosquitto.port, "preset": "kepware", "setpoints": tags | whole}
    with Listener(mosquitto.port) as gateway, linked("mqtt", settings) as (driver, _):
        assert driver.send(grind(seconds=60.9))
        wait_until(lambda: gateway.bodies("set"))
    assert gateway.bodies("iotgateway/write") == [[{"id": "Feed", "v": 150}], [{"id": "Run", "v": 1}]]
    (body,) = gateway.bodies("set")
    assert (body["go"], body["text"], 0 < body["for"] <= 60) == (True, "at 1.5", True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"signals": {"grid/powr": {"topic": "t"}}}, "signals.grid/powr: .*did you mean 'grid/power'"),
        ({"signals": {"grid/power": {"topic": "t", "unit": "t"}}}, "unit: t cannot be converted to kW"),
        ({"signals": {"grid/power": {"topic": "t", "path": "a[["}}}, "is not a path"),
        ({"setpoints": {"grinder/on": {"topic": "t"}}}, "'grinder/rate' is missing"),
        ({"setpoints": {"grinder": {"topic": "t", "template": "{on} {rat}"}}}, "no placeholder 'rat'"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        driver_of("mqtt", settings, [])


def test_a_live_check_shows_values_and_sends_nothing(mosquitto):
    with Listener(mosquitto.port) as plant:
        stamped = {"value": 78.2, "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())}
        plant.publish("ehms/flour-mill/telemetry/grid/power", stamped, retain=True)
        plant.publish("ehms/flour-mill/telemetry/pump/on", True, retain=True)
        flags = ["--wait=3", f"--broker={HOST}:{mosquitto.port}", "--set=control.stale_after=1 h"]
        done = ehms("check", "flour-mill", "--live", *flags)
        assert len(plant.messages) == 2
    rows = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if "/" in line[:20]}
    assert (done.returncode, rows["grid/power"][:2], rows["grid/power"][-1]) == (1, ["78.2", "kW"], "good")
    assert "RETAINED," in rows["pump/on"] and rows["dryer/on"] == ["NOT", "HEARD"]
