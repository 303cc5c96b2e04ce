"""Cycles that fail are tried again, and urgent work interrupts those that can wait."""

import pytest

from ehms.control.triggers import Reason, Urgency
from ehms.domain.limit import Limit
from ehms.domain.terminal_targets import TerminalTargets
from ehms.errors import NoResultError
from ehms.planning.planner import make_plan
from ehms.planning.worker import PlanInterruptedError
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site


@pytest.fixture
def loop():
    return IdealLoop(loop_site(MILL, prices=RISING)).run(5 * MINUTE)


def fail(loop, times):
    """Returns the list that gets the second of each attempt."""
    attempts, start = [], loop.now

    def planner(*inputs):
        attempts.append(loop.now - start)
        if len(attempts) <= times:
            raise NoResultError("the solver died")
        return make_plan(*inputs)

    loop.planner = planner
    return attempts


def begun(loop, reason):
    loop.controller.request(reason)
    loop.controller.tick()
    return loop.controller.begin()


def limit_arrives(loop, kw=10):
    loop.inbox.deliver(Limit("a", hour(0), hour(1), kw))
    loop.controller.tick()


def test_a_limit_is_met_at_once_though_the_solver_dies(loop):
    attempts = fail(loop, 1)
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    loop.exchange()
    failed, again = loop.cycles()[-2:]
    assert attempts == [0, 0]
    assert (again.reasons, again.options, again.error) == (["new limit"], failed.options, None)
    assert loop.setpoints()[-1].values["rate"] == pytest.approx(1)
    assert [answer["met"] for answer in loop.reports("ldc/response")] == [True]


def test_failures_back_off_until_a_plan_comes(loop):
    attempts = fail(loop, 4)
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    loop.run(30, tick=1)
    assert attempts == [0, 0, 2, 7, 17]
    assert "planning" not in loop.alarms()


def test_a_new_reason_does_not_wait_for_the_back_off(loop):
    fail(loop, 2)
    loop.controller.request(Reason.NEW_PRICES)
    loop.exchange()
    loop.exchange()
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    assert (loop.cycles()[-1].reasons, loop.cycles()[-1].error) == (["new limit", "new prices"], None)


def test_an_interrupted_cycle_is_no_failure_and_loses_no_reason(loop):
    controller, cycle = loop.controller, begun(loop, Reason.NEW_PRICES)
    controller.request(Reason.SCHEDULE)
    assert not controller.cycles.should_interrupt(cycle)
    limit_arrives(loop)
    assert controller.cycles.should_interrupt(cycle)
    controller.finish(cycle, PlanInterruptedError())
    assert (controller.cycles.failed, loop.alarms()) == (0, {})
    hurried = controller.begin()
    assert (hurried.urgency, hurried.texts) == (Urgency.HURRIED, ["schedule", "new limit", "new prices"])
    controller.finish(hurried, hurried.solve(make_plan))
    assert controller.begin().urgency is Urgency.THOROUGH


def test_a_hurried_cycle_is_left_to_end(loop):
    cycle = begun(loop, Reason.OVERRIDE)
    limit_arrives(loop)
    assert not loop.controller.cycles.should_interrupt(cycle)


def test_even_the_first_plan_is_interrupted_only_once():
    loop = Loop(loop_site(MILL, prices=RISING))
    loop.report()
    first = begun(loop, Reason.START)
    limit_arrives(loop)
    assert loop.controller.cycles.should_interrupt(first)
    loop.controller.finish(first, PlanInterruptedError())
    second = loop.controller.begin()
    limit_arrives(loop, 15)
    assert not loop.controller.cycles.should_interrupt(second)


@pytest.mark.parametrize(("seconds", "reasons"), [(1.0, set()), (1.5, {Reason.SEARCH_CUT_SHORT})])
def test_an_urgent_plan_that_was_overdue_gets_a_second_look(seconds, reasons):
    loop = IdealLoop(loop_site(MILL, "control.improve_for=1 s", prices=RISING)).run(5 * MINUTE)
    loop.planner = lambda *inputs: make_plan(*inputs).model_copy(
        update={"seconds": seconds, "outlook": TerminalTargets()}
    )
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    assert loop.controller.cycles.last.options.is_urgent
    assert loop.controller.cycles.triggers.reasons == reasons
