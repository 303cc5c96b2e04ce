import json
import math
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from ehms.domain.limit import Limit
from ehms.plugin.messages import Ack, Inbound, LimitWithdrawn, Reading, Report, Setpoint, Unreadable
from ehms_drivers.mqtt import MqttSettings
from ehms_drivers.mqtt.codec import Codec, Message

NOW = 99.0
CODEC = Codec("ehms/mill", ZoneInfo("Europe/Berlin"), lambda: NOW)
POWER = "telemetry/grid/power"
LIMIT = {"id": "a", "start": "1970-01-01T02:00+01:00", "end": "1970-01-01T02:00Z", "limit_kw": 300}


def decode(topic, body, retain=False):
    payload = body if isinstance(body, bytes) else json.dumps(body).encode()
    return CODEC.decode(Message(f"ehms/mill/{topic}", payload, retain))


def prices(*intervals):
    rows = [
        {"start": f"1970-01-01T0{start}:00Z", "end": f"1970-01-01T0{end}:00Z", "value": value}
        for start, end, value in intervals
    ]
    return {"unit": "EUR/MWh", "intervals": rows}


@pytest.mark.parametrize(
    ("body", "value"),
    [(b" -12.5\r\n", -12.5), (True, 1), (b"FALSE", 0), (b"\xef\xbb\xbf7", 7), ({"value": 3, "tag": "x"}, 3)],
)
def test_a_sample_without_a_time_is_from_now(body, value):
    assert decode(POWER, body) == Reading("grid", "power", value, NOW)


@pytest.mark.parametrize(
    ("quality", "good"),
    [(quality, True) for quality in (True, "good", "GOOD", 192)]
    + [(quality, False) for quality in (False, "bad", "uncertain", 0, 1, None, [])],
)
def test_quality(quality, good):
    assert decode(POWER, {"value": 1, "quality": quality}).good is good


@pytest.mark.parametrize("body", [None, {"value": None, "quality": "good"}])
def test_a_null_value_is_neither_good_nor_zero(body):
    reading = decode(POWER, body)
    assert not reading.good and math.isnan(reading.value)


def test_a_retained_sample_is_good_only_with_its_own_time():
    assert decode(POWER, 5, retain=True) == Reading("grid", "power", 5, NOW, good=False, retained=True)
    stamped = {"value": 5, "time": "1970-01-01T01:01+01:00"}
    assert decode(POWER, stamped, retain=True) == Reading("grid", "power", 5, 60)


def test_accents_in_topics_are_composed():
    assert decode("telemetry/se\u0301choir/de\u0301bit", 1) == Reading("s\xe9choir", "d\xe9bit", 1, NOW)


def test_acks():
    assert decode("ack/dryer", {"id": 7, "accepted": True}) == Ack("dryer", "7", True)
    refusal = {"id": "x", "accepted": False, "reason": "local"}
    assert decode("ack/dryer", refusal) == Ack("dryer", "x", False, "local")


def test_limits():
    assert decode("ldc/limit", LIMIT) == Limit("a", 3600, 7200, 300)
    assert decode("ldc/limit", LIMIT | {"id": 7, "cancel": False, "limit_kw": 0}) == Limit("7", 3600, 7200, 0)
    assert decode("ldc/limit", {"id": 7.0, "cancel": True}) == LimitWithdrawn("7")


def test_prices_are_sorted_and_null_is_a_gap():
    decoded = decode("prices", prices((2, 3, -5), (1, 2, None), (0, 1, 40)))
    assert decoded.unit == "EUR/MWh"
    assert decoded.series.intervals() == [(0, 3600, 40), (7200, 10800, -5)]


def test_clearing_a_retained_topic_says_nothing():
    assert decode("ldc/limit", b"") is None


FAULTS = [
    (POWER, b'{"value": 1', "not JSON"),
    (POWER, b"12,5", "not JSON"),
    (POWER, "12".encode("utf-16"), "not UTF-8"),
    (POWER, b" " * 1_000_000 + b"1", "over the limit of 1 MB"),
    (POWER, b"[" * 100_000, "nested too deeply"),
    (POWER, b"9" * 5000, "digits"),
    (POWER, b"NaN", "finite number"),
    (POWER, b"1e999", "finite number"),
    (POWER, "1" * 5000, "finite number"),
    (POWER, [1], "not a list"),
    (POWER, {"val": 1}, "'value' is missing"),
    (POWER, b'{"value": 1, "value": 2}', "occurs twice"),
    (POWER, {"value": 1, "Quality": "bad"}, "as 'quality'"),
    (POWER, {"value": 1, "time": "2026-07-01T14:00"}, "no offset"),
    (POWER, {"value": 1, "time": 1782907200}, "must be a time"),
    ("telemetry/grid", 1, "expected the topic"),
    ("telemetry//power", 1, "expected the topic"),
    ("ack/dryer", True, "expected a JSON object"),
    ("ack/dryer", {"id": "a", "accepted": "false"}, "true or false"),
    ("ldc/limit", LIMIT | {"id": True}, "a name or a number"),
    ("ldc/limit", LIMIT | {"id": "\ud800"}, "valid Unicode"),
    ("ldc/limit", LIMIT | {"cancel": "yes"}, "true or false"),
    ("ldc/limit", LIMIT | {"end": LIMIT["start"]}, "must be after"),
    ("ldc/limit", LIMIT | {"start": "1970-01-01T00:00"}, "no offset"),
    ("ldc/limit", LIMIT | {"limit_kw": -1}, "0 or more"),
    ("ldc/limit", LIMIT | {"limit_kw": True}, "finite number"),
    ("ldc/limit", LIMIT | {"limit_kw": math.inf}, "finite number"),
    ("prices", prices((1, 3, 1), (0, 2, None)), "overlap at 1970-01-01T02:00:00+01:00"),
    ("prices", prices((0, 1, 1), (1, 1, 1)), "interval 2: 'end' must be after"),
    ("prices", prices((0, 1, None)), "no interval has a value"),
    ("prices", {"intervals": []}, "'unit' is missing"),
]


@pytest.mark.parametrize(("topic", "body", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named_briefly(topic, body, cause):
    decoded = decode(topic, body)
    assert isinstance(decoded, Unreadable)
    assert decoded.source == f"ehms/mill/{topic}"
    assert cause in decoded.cause and len(decoded.cause) < 120


KEYS = st.sampled_from([*LIMIT, "value", "time", "quality", "accepted", "cancel", "unit", "intervals"])
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.sampled_from([*LIMIT.values()]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, database=None)
@given(DOCUMENTS | st.binary(min_size=1))
def test_any_payload_gives_one_message(body):
    for topic in (POWER, "ack/dryer", "ldc/limit", "prices"):
        assert isinstance(decode(topic, body), Inbound)


def test_a_setpoint_is_in_local_time_and_not_retained():
    message = CODEC.encode(Setpoint("s1", "dryer", 4, 0, 900, {"on": np.True_, "rate": np.float64(1.5)}))
    assert (message.topic, message.retain) == ("ehms/mill/setpoint/dryer", False)
    assert json.loads(message.payload) == {
        "id": "s1",
        "plan": 4,
        "valid_from": "1970-01-01T01:00:00+01:00",
        "valid_until": "1970-01-01T01:15:00+01:00",
        "values": {"on": True, "rate": 1.5},
    }


def test_a_report_is_strict_json():
    message = CODEC.encode(Report("plan", {"gap": math.inf, "kw": np.array([1.0, np.nan])}))
    assert json.loads(message.payload) == {"gap": None, "kw": [1.0, None]}


@pytest.mark.parametrize(
    "written",
    [{"host": "mqtt://a"}, {"host": "a:1883"}, {"host": ""}, {"port": 0}, {"prefix": "a/#"}, {"prefix": "/"}],
)
def test_settings_that_cannot_work_are_refused(written):
    with pytest.raises(ValidationError, match=next(iter(written))):
        MqttSettings(**written)
