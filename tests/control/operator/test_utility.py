"""Limits from the utility, and what it is told. Unlimited, the mill draws 20 kW in the first two hours."""

import pytest

from ehms.domain.limit import Limit
from ehms.plugin.messages import LimitWithdrawn
from ehms.series.clock import HOUR
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site


def limit(name, start, end, kw):
    return Limit(name, hour(start), hour(end), kw)


def answers(loop):
    return [(body["id"], body["met"], body["shortfall_kw"]) for body in loop.reports("ldc/response")]


@pytest.fixture
def loop():
    loop = IdealLoop(loop_site(MILL, prices=RISING))
    loop.exchange()
    return loop


def test_a_limit_changes_the_setpoint_at_once_and_is_answered(loop):
    loop.deliver(cap := limit("a", 0, 2, 10))
    assert [setpoint.values["rate"] for setpoint in loop.setpoints()] == [2, 1]
    assert loop.cycles()[-1].reasons == ["new limit"]
    assert loop.reports("ldc/response") == [
        {"id": "a", "limit_kw": 10, "met": True, "shortfall_kw": 0, "plan": 2}
    ]
    forecast = [part["value"] for part in loop.reports("ldc/forecast")[-1]["intervals"]]
    assert forecast == pytest.approx([10, 10, 20, 0, 0, 0], abs=1e-3)
    assert loop.run(6 * HOUR).faults(cap) == []
    assert answers(loop) == [("a", True, 0)]


def test_a_limit_that_comes_twice_is_answered_twice_and_planned_once(loop):
    loop.deliver(limit("a", 0, 2, 10))
    loop.deliver(limit("a", 0, 2, 10))
    assert answers(loop) == [("a", True, 0)] * 2
    assert len(loop.cycles()) == 2


def test_a_late_limit_holds_for_what_is_left(loop):
    loop.run(30 * MINUTE).deliver(limit("a", 0, 1, 10))
    assert loop.run(HOUR).did("mill", each=30 * MINUTE) == [2, 1, 1.5]
    assert answers(loop) == [("a", True, 0)]


def test_a_limit_that_is_over_is_answered_and_changes_nothing(loop):
    loop.deliver(limit("a", -2, -1, 0))
    loop.exchange()
    assert [body["reason"] for body in loop.reports("ldc/response")] == ["the limit is already over"]
    assert len(loop.cycles()) == 1


@pytest.mark.parametrize("order", [1, -1])
def test_of_overlapping_limits_in_any_order_the_tightest_holds(loop, order):
    limits = [limit("wide", 0, 3, 15), limit("tight", 1, 2, 0)]
    for each in limits[::order]:
        loop.deliver(each)
    assert loop.run(6 * HOUR).did("mill") == [1.5, 0, 1.5, 1, 0, 0]
    assert sorted(answers(loop)) == [("tight", True, 0), ("wide", True, 0)]


def test_the_same_id_replaces_and_a_cancel_withdraws(loop):
    for message in (limit("a", 0, 1, 0), limit("a", 0, 1, 10), LimitWithdrawn("a"), LimitWithdrawn("a")):
        loop.deliver(message)
    assert [setpoint.values["rate"] for setpoint in loop.setpoints()] == [2, 0, 1, 2]
    assert loop.cycles()[-1].reasons == ["limit withdrawn"]


def test_a_cancel_before_its_limit_leaves_the_limit_in_force(loop):
    loop.deliver(LimitWithdrawn("a"), limit("a", 0, 1, 0))
    loop.restart()
    assert loop.run(HOUR).did("mill") == [0]


def test_a_limit_below_reach_gets_best_effort_and_the_shortfall_is_reported():
    loop = IdealLoop(loop_site(MILL, "background.lights=8 kW", prices=RISING))
    loop.deliver(limit("a", 0, 2, 5))
    assert "shortfall:grid:limit" in loop.alarms()
    assert loop.run(6 * HOUR).did("grid", "power") == [8, 8, 28, 28, 8, 8]
    assert answers(loop) == [("a", False, 3)]
    assert loop.alarms() == {}


def test_a_restart_keeps_limits_and_withdrawals(loop):
    loop.deliver(limit("a", 1, 2, 0), limit("b", 2, 3, 0), LimitWithdrawn("b"))
    loop.restart()
    assert loop.run(3 * HOUR).did("mill") == [2, 0, 2]


@pytest.mark.parametrize("start", [5, 7])
def test_nothing_is_promised_beyond_the_plan(loop, start):
    loop.deliver(limit("a", start, 8, 10))
    assert "answered again" in loop.reports("ldc/response")[0]["reason"]
    assert answers(loop.run(3 * HOUR))[0] == ("a", None, None)
    assert answers(loop)[-1] == ("a", True, 0)


def test_an_answer_that_could_not_be_sent_is_sent_later(loop):
    loop.wire.stop()
    loop.deliver(limit("a", 1, 2, 10))
    loop.wire.start()
    loop.exchange()
    assert answers(loop) == [("a", True, 0)]


def test_a_promise_is_taken_back_when_the_plant_cannot_be_commanded():
    loop = Loop(loop_site(MILL, "control.stale_after=10 min", prices=RISING))
    loop.deliver(limit("a", 1, 2, 10))
    loop.silent |= {("grid", "power"), ("mill", "on")}
    loop.run(15 * MINUTE)
    assert answers(loop) == [("a", True, 0), ("a", None, None)]
