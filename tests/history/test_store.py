import math
import random

import pytest

from ehms.domain.limit import Limit
from ehms.history.database import HistoryError
from ehms.history.store import Alarm, Cycle, History
from ehms.series.intervals import Series

NOW = 1782907200.1234567
DOCUMENT = {"z": [0.1 + 0.2, -0.0, 1.0, 1, 2**70, math.inf], "é": {"on": True, "none": None}, "a": "\0"}


@pytest.fixture
def location(either_location):
    return either_location


def test_a_cycle_reads_back_exactly_after_reopening(history, location):
    revision = history.add_site(DOCUMENT)
    number = history.add_cycle(NOW, ["step"], revision, DOCUMENT, {"gap": 0.001}, DOCUMENT, None)
    history.close()
    with History.open(location, "mill") as again:
        expected = Cycle(number, NOW, ["step"], revision, DOCUMENT, {"gap": 0.001}, DOCUMENT, None)
        assert repr(again.cycle(number)) == repr(expected)  # also key order, types and the sign of zero
        assert repr(again.site(revision)) == repr(DOCUMENT)


def test_a_key_that_json_would_turn_into_text_is_refused(history):
    with pytest.raises(HistoryError, match="key 7 is not text"):
        history.save("state", 0, {"months": [{7: "peak"}]})


def test_the_same_site_is_one_revision(history):
    first, second, third = (history.add_site({"rate": rate}) for rate in (1, 2, 1))
    assert first == third != second
    with pytest.raises(HistoryError, match="no revision 99"):
        history.site(99)


def test_the_last_cycle_is_the_last_written_even_if_the_clock_went_back(history):
    assert (history.last_cycle(), history.last_planned_cycle(), history.count_cycles()) == (None, None, 0)
    revision = history.add_site({})
    history.add_cycle(300, [], revision, {}, {}, {"cost": 1}, None)
    planned = history.add_cycle(200, [], revision, {}, {}, {}, None)
    failed = history.add_cycle(100, [], revision, {}, {}, None, "solver crashed")
    assert history.last_cycle() == Cycle(failed, 100, [], revision, {}, {}, None, "solver crashed")
    assert history.last_planned_cycle().id == planned
    assert history.count_cycles() == 3
    assert history.cycle(failed + 1) is history.cycle(10**30) is None


def test_telemetry_gives_one_signals_good_samples_in_order(history):
    history.add_telemetry([])
    history.add_telemetry([("grid", "power", time, time * 10, time != 3) for time in (4, 2, 0, 5, 1, 3)])
    history.add_telemetry([("grid", "volts", 2, 400, True), ("dryer", "power", 2, 7, True)])
    history.add_telemetry([("grid", "power", 2.1, math.nan, True), ("grid", "power", 2.2, math.inf, True)])
    assert history.telemetry("grid", "power", 1, 5) == [(1, 10), (2, 20), (4, 40)]
    assert history.telemetry("grid", "unknown", 0, 9) == []


def test_of_duplicate_samples_the_last_good_one_stays(history):
    samples = [(1, 10, True), (1, 11, True), (2, 20, True), (2, 21, False), (3, 30, False), (3, 31, True)]
    for _ in range(2):
        history.add_telemetry([("grid", "power", *sample) for sample in samples])
        assert history.telemetry("grid", "power", 0, 9) == [(1, 11), (2, 20), (3, 31)]


def test_a_repeated_setpoint_is_stored_once(history):
    for name, time in (("a", 10), ("a", 15), ("b", 20)):
        history.add_setpoint(name, time, "dryer", 7, 10, 910, {"rate": time})
    assert history.setpoints(10, 20) == [
        {
            "id": "a",
            "time": 10,
            "asset": "dryer",
            "plan": 7,
            "valid_from": 10,
            "valid_until": 910,
            "values": {"rate": 10},
        }
    ]


def test_an_ack_is_stored_once_for_each_answer(history):
    history.add_ack(1, "dryer", "never sent", True, "")
    history.add_ack(2, "dryer", "never sent", True, "")
    history.add_ack(3, "dryer", "never sent", False, "local")
    history.add_ack(4, "dryer", "outside the span", True, "")
    assert history.acks(1, 4) == [
        {"time": 1, "asset": "dryer", "setpoint_id": "never sent", "accepted": True, "reason": ""},
        {"time": 3, "asset": "dryer", "setpoint_id": "never sent", "accepted": False, "reason": "local"},
    ]


def test_the_latest_entry_for_a_limit_wins(history):
    for name in ("kept", "shortened", "withdrawn", "reissued"):
        history.add_limit(9, Limit(name, 10, 100, 500))
    history.add_limit(1, Limit("shortened", 10, 50, 400))
    for name in ("withdrawn", "reissued", "unknown"):
        history.withdraw_limit(2, name)
    history.add_limit(3, Limit("reissued", 70, 80, 0))
    assert history.limits(50) == [Limit("kept", 10, 100, 500), Limit("reissued", 70, 80, 0)]
    assert Limit("shortened", 10, 50, 400) in history.limits(49)
    with pytest.raises(ValueError, match="NaN"):
        history.add_limit(4, Limit("kept", 10, math.nan, 500))


@pytest.mark.parametrize("name", ["", "é", "a\0b", "\ud800", '"quoted"', '"', "back\\slash"])
def test_any_text_that_json_can_carry_reads_back(history, name):
    history.add_limit(0, Limit(name, 0, 1, 5))
    assert history.limits(0) == [Limit(name, 0, 1, 5)]
    history.withdraw_limit(0, name)
    assert history.limits(0) == []


def test_later_prices_overlay_earlier_ones(history):
    history.add_prices(0, Series.of([]))
    assert len(history.prices(0)) == 0
    history.add_prices(1, Series.of([(0, 60, 0.1), (120, 180, 0.3)]))
    history.add_prices(2, Series.of([(0, 15, -0.2), (120, 180, math.nan)]))
    assert history.prices(0).intervals() == [(0, 15, -0.2), (15, 60, 0.1), (120, 180, 0.3)]
    assert history.prices(30).intervals() == [(15, 60, 0.1), (120, 180, 0.3)]


def test_stored_prices_equal_those_overlaid_in_memory(history):
    chance, expected = random.Random(1), Series.of([])
    for time in range(20):
        edges = sorted(chance.sample(range(100), 4))
        series = Series.of([(*edges[:2], chance.random()), (*edges[2:], chance.random())])
        history.add_prices(time, series)
        expected, moment = expected.overlaid(series), chance.randrange(100)
        assert history.prices(moment).intervals() == expected.during(moment, math.inf).intervals()


def test_an_alarm_is_raised_once_until_it_clears(history):
    history.clear_alarm(0, "stale")
    history.raise_alarm(1, "stale", "first")
    history.raise_alarm(2, "stale", "repeat")
    history.raise_alarm(3, "solver", "crashed")
    assert history.open_alarms() == [Alarm("stale", "first", 1), Alarm("solver", "crashed", 3)]
    history.clear_alarm(4, "stale")
    history.raise_alarm(5, "stale", "again")
    assert history.open_alarms() == [Alarm("solver", "crashed", 3), Alarm("stale", "again", 5)]


def test_a_saved_document_replaces_the_one_of_its_name(history):
    assert history.load("checkpoint") is None
    history.save("checkpoint", 1, {"old": 1})
    history.save("status", 2, {})
    history.save("checkpoint", NOW, DOCUMENT)
    assert (history.load("checkpoint"), history.load("status")) == ((NOW, DOCUMENT), (2, {}))


def test_a_transaction_that_fails_stores_nothing(history):
    with pytest.raises(ZeroDivisionError), history.transaction():
        with history.transaction():
            history.add_cycle(0, [], history.add_site({}), {}, {}, None, None)
        history.add_telemetry([("grid", "power", 0, 1, True)])
        assert history.count_cycles() == 1
        raise ZeroDivisionError
    assert history.count_cycles() == 0
    history.add_telemetry([("dryer", "power", 1, 2, True)])  # may take the id that was rolled back
    history.add_telemetry([("grid", "power", 2, 3, True)])
    assert history.telemetry("grid", "power", 0, 9) == [(2, 3)]


def test_catching_a_failed_call_does_not_commit_the_rest(history):
    with pytest.raises(HistoryError, match="earlier call"), history.transaction():
        history.save("checkpoint", 0, {})
        with pytest.raises(HistoryError, match=r"(?i)foreign key"):
            history.add_cycle(0, [], 99, {}, {}, None, None)
    assert history.load("checkpoint") is None


def test_a_reader_sees_a_transaction_only_once_it_commits_and_cannot_write(history, location):
    with History.read(location) as reader:
        assert reader.site_name == "mill"
        with history.transaction():
            history.save("status", 1, {})
            assert reader.load("status") is None
        assert reader.load("status") == (1, {})
        with pytest.raises(HistoryError, match=r"read-?only"):
            reader.save("status", 2, {})


def test_a_closed_history_stays_closed(history):
    history.close()
    with pytest.raises(HistoryError, match="closed"):
        history.count_cycles()
