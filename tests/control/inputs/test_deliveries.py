"""Messages that a broker may deliver again, and limits that are refused."""

import json
import math
from dataclasses import replace
from datetime import UTC

import pytest

from ehms.domain.limit import Limit
from ehms.plugin.messages import Delivery, LimitWithdrawn, Notification, Prices
from ehms.series.clock import HOUR, iso
from ehms.series.intervals import Series
from ehms.simulation.imperfections import IDEAL
from ehms_drivers.mqtt.codec import Codec, Message
from tests.control.mills import MILL, RISING, hour
from tests.loop import Loop, loop_site

LIMIT = Limit("a", hour(0), hour(2), 10)


def mill(*overrides, **options):
    return Loop(loop_site(MILL, *overrides, prices=RISING), **options)


def plain(message, topic="ldc/limit", confirm=None):
    return Delivery(message, topic, repr(message), confirm=confirm)


def retained(delivery):
    return replace(delivery, retained=True)


def decoded(payload):
    return Codec("p", UTC, lambda: 0).decode(Message("p/ldc/limit", payload))


@pytest.mark.parametrize(
    "first", [plain(LIMIT), retained(plain(LIMIT))], ids=["heard live", "heard retained"]
)
def test_a_retained_limit_stays_cancelled_until_it_is_sent_anew(first):
    loop = mill(imperfections=IDEAL)
    loop.deliver(first)
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(10)
    loop.deliver(plain(LimitWithdrawn("a")))
    loop.restart()
    loop.deliver(retained(first))
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(20)
    loop.deliver(plain(LIMIT))
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(10)


def test_a_retained_cancel_does_not_end_a_later_limit():
    loop, cancel = mill(), plain(LimitWithdrawn("a"))
    loop.deliver(cancel, plain(LIMIT))
    loop.restart()
    loop.deliver(retained(cancel))
    assert loop.controller.plan.steps[0].limit_kw == 10


def test_retained_prices_do_not_replace_later_ones_however_many_came_since():
    def prices(value, digest):
        return Delivery(Prices("EUR/kWh", Series.of([(hour(0), hour(1), value)])), "prices", digest)

    loop = mill()
    loop.deliver(retained(prices(7, "old")))
    for batch in range(2):
        loop.deliver(*(prices(9, f"{batch} {number}") for number in range(1100)))
    loop.restart()
    loop.deliver(retained(prices(7, "old")))
    assert loop.controller.plan.steps[0].price == pytest.approx(9)


def test_a_refused_retained_peak_is_taken_once_the_site_file_allows_and_then_stays_cancelled():
    topic = "ldc/critical_peak"
    peak = plain(Notification(topic, {"id": "p", "start": iso(hour(0)), "end": iso(hour(1))}), topic)
    loop = mill()
    loop.deliver(retained(peak))
    assert "needs a 'price'" in loop.alarms()["unreadable"]
    loop.restart(site=loop_site(MILL, "tariff.critical_peak={price: 50 EUR/kWh}", prices=RISING))
    loop.deliver(retained(peak))
    assert loop.controller.plan.steps[0].price == pytest.approx(1 + 50)
    loop.deliver(plain(Notification(topic, {"id": "p", "cancel": True}), topic), retained(peak))
    assert loop.controller.plan.steps[0].price == pytest.approx(1)


def test_a_message_is_confirmed_only_when_another_process_could_read_it(tmp_path):
    loop, stored = mill(database=tmp_path / "h.db"), []

    def confirm():
        with type(loop.history).read(loop.database) as history:
            stored.append(history.limits(0))

    loop.deliver(plain(LIMIT, confirm=confirm))
    assert stored == [[LIMIT]]


def test_a_confirmed_peak_outlasts_a_kill_a_second_later(tmp_path):
    topic, confirmed = "ldc/critical_peak", []
    peak = Notification(topic, {"id": "p", "start": iso(hour(1)), "end": iso(hour(2))})
    loop = mill("tariff.critical_peak={price: 50 EUR/kWh}", database=tmp_path / "h.db").run(2, tick=1)
    loop.inbox.deliver(plain(peak, topic, lambda: confirmed.append(True)))
    loop.controller.tick()
    loop.kill()
    loop.run(1)
    assert confirmed and loop.controller.plan.steps[1].price == pytest.approx(2 + 50)


def test_each_unreadable_limit_is_answered_logged_and_recorded(caplog):
    loop = mill()
    span = {"start": iso(hour(0)), "end": iso(hour(1))}
    bodies = [{"id": "a", "limit_kw": -1, **span}, {"id": 7, "limit_kw": 5}, {"limit_kw": 5, **span}, []]
    payloads = [*(json.dumps(body).encode() for body in bodies), b"{", b'{"id": "b", "end": 1, "end": 2}']
    loop.deliver(LIMIT)
    loop.wire.stop()
    loop.deliver(*map(decoded, payloads))
    loop.wire.start()
    loop.run(HOUR)
    answers = [answer for answer in loop.reports("ldc/response") if "be read" in answer.get("reason", "")]
    assert [(a["id"], a["met"]) for a in answers] == [
        (key, None) for key in ("a", "7", None, None, None, "b")
    ]
    assert answers[0]["reason"].endswith("must be 0 or more, not -1; the earlier limit with this id stays")
    assert caplog.text.count("was refused") == len(loop.history.notices(0, math.inf)) == 6
    assert loop.history.limits(0) == [LIMIT]


def test_the_limit_after_the_thousandth_is_answered():
    loop = mill()
    loop.deliver(*(Limit(str(number), hour(20), hour(21), 50) for number in range(1001)))
    answer = next(answer for answer in loop.reports("ldc/response") if answer["id"] == "1000")
    assert (answer["met"], answer["reason"]) == (None, "1000 limits are known already")
    assert [notice["body"]["id"] for notice in loop.history.notices(0, math.inf)] == ["1000"]


def test_a_thousand_limits_that_are_over_do_not_keep_out_the_next():
    loop = mill()
    loop.deliver(*(Limit(str(number), hour(-2), hour(-1), 50) for number in range(1000)), LIMIT)
    assert loop.controller.plan.steps[0].limit_kw == 10


def test_a_flood_of_bad_limits_is_answered_but_does_not_fill_the_record(caplog):
    loop = mill()
    loop.deliver(*[decoded(b"{")] * 1200)
    assert len(loop.reports("ldc/response")) == 1200
    assert caplog.text.count("was refused") == len(loop.history.notices(0, math.inf)) == 1000
    loop.run(HOUR).deliver(decoded(b"{"))
    assert "200 refused limits were not logged" in caplog.text
    assert len(loop.history.notices(0, math.inf)) == 1001
