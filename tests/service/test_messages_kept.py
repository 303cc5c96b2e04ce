"""The real service is stopped and started again around the utility's messages."""

import time

import pytest

from ehms.series.clock import HOUR, iso
from tests.brokers import wait_until

TOPIC = "ehms/works/ldc/limit"


def limit(name, kw):
    return {"id": name, "start": iso(time.time()), "end": iso(time.time() + HOUR), "limit_kw": kw}


@pytest.mark.slow
def test_a_limit_sent_during_a_restart_is_kept_and_a_cancelled_retained_one_stays_cancelled(works):
    def answered():
        return [answer["id"] for answer in works.said("ldc/response")]

    service = works.running()
    works.heard.publish(TOPIC, limit("retained", 12), retain=True)
    works.await_rate(1.18)
    wait_until(lambda: "retained" in answered())
    works.heard.publish(TOPIC, {"id": "retained", "cancel": True})
    works.await_rate(2)
    service.kill()
    service.wait()
    works.heard.publish(TOPIC, limit("queued", 15))
    works.heard.publish(TOPIC, limit("bad", "much"))
    works.heard.messages.clear()
    works.launch("run")
    wait_until(lambda: {"queued", "bad"} <= set(answered()))
    works.await_rate(1.47)
    rates = [heard.body["values"]["rate"] for heard in works.heard.messages if "/setpoint/" in heard.topic]
    assert max(rates) < 1.5  # no setpoint went out before the queue was read
    assert "retained" not in answered() and "Traceback" not in works.log()
