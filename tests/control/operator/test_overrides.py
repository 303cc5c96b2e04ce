from dataclasses import replace

import pytest

from ehms.domain.override import Override
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.plugin.messages import Notification
from ehms.series.clock import HOUR, parse_time
from ehms.site.loading import load_site
from tests.control.mills import MILL, RISING
from tests.loop import IdealLoop, loop_site
from tests.sites import snapshot_of


def asked(**body):
    loop = IdealLoop(loop_site(MILL, prices=RISING))
    loop.deliver(Notification("override", {"id": "o1", "by": "Ana", **body}))
    return loop


@pytest.mark.parametrize(
    ("body", "rates"),
    [
        ({"action": "off", "asset": "mill", "for": "1 h"}, [0, 2, 2, 0, 0, 0]),
        ({"action": "out_of_service", "asset": "mill", "until": "2026-06-01T02:00Z"}, [0, 0, 2, 2, 0, 0]),
        ({"action": "on", "asset": "mill", "for": "3 h"}, [2, 1, 1, 0, 0, 0]),
        ({"action": "on", "asset": "mill", "for": "1 h", "value": "1000 kg/h"}, [1, 2, 1, 0, 0, 0]),
        ({"action": "target", "asset": "flour", "for": "6 h", "value": "5 t"}, [2, 2, 1, 0, 0, 0]),
        ({"action": "shadow", "for": "2 h"}, [0, 0, 2, 2, 0, 0]),
    ],
)
def test_each_override_holds_until_it_expires_and_outlasts_a_restart(body, rates):
    loop = asked(**body)
    assert loop.reports("override/response") == [{"id": "o1", "accepted": True}]
    assert [override["by"] for override in loop.reports("status")[-1]["overrides"]] == ["Ana"]
    loop.restart()
    assert loop.run(6 * HOUR).did("mill") == pytest.approx(rates, abs=1e-3)
    assert [(row["source"], row["body"]["by"]) for row in loop.history.overrides(0)] == [("mqtt", "Ana")]


def test_an_asset_out_of_service_gets_no_setpoint_and_may_be_silent():
    loop = asked(action="out_of_service", asset="mill", **{"for": "3 h"})
    loop.silent.add(("mill", "on"))
    assert (loop.run(3 * HOUR).setpoints(), loop.alarms()) == ([], {})


def test_a_cancellation_ends_the_override_at_once():
    loop = asked(action="off", asset="mill", **{"for": "5 h"}).run(HOUR)
    loop.deliver(Notification("override", {"id": "o1", "cancel": True, "by": "Ben"}))
    assert loop.run(2 * HOUR).did("mill") == [0, 2, 2]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ({"action": "off", "asset": "mill"}, "either 'until' or 'for'"),
        ({"action": "off", "asset": "mil", "for": "1 h"}, "did you mean 'mill'"),
        ({"action": "on", "asset": "flour", "for": "1 h"}, "does not apply to the store"),
        ({"action": "on", "asset": "mill", "for": "1 h", "value": "9 t/h"}, "runs at 1 .. 2 t/h"),
        (
            {"action": "target", "asset": "flour", "for": "1 h", "value": "1 t"},
            "the next deadline is 2026-06-01T06",
        ),
        ({"action": "off", "asset": "mill", "for": "40 d"}, "within 31 days"),
        ({"cancel": True}, "no override 'o1'"),
    ],
)
def test_a_refusal_says_why(body, reason):
    loop = asked(**body)
    assert reason in loop.reports("override/response")[0]["reason"]
    assert loop.run(HOUR).did("mill") == [2]


def test_every_kind_of_asset_can_be_held_at_rest():
    site = load_site("energy-hub")
    start = parse_time("2026-07-01T10:00", site.zone)
    holds = [Override(a.name, "off", a.name, start + 2 * HOUR, "Ana") for a in site.commanded]
    snapshot = replace(snapshot_of(site, [-1, -1, 1, 1, 1, 1], start), overrides=tuple(holds))
    plan = make_plan(site, snapshot, Options(gap=0.1))
    assert plan.steps[0].power_kw == pytest.approx(45 - 105)  # the building, and the sun
    assert plan.tasks and all(parse_time(task.start) >= start + 2 * HOUR for task in plan.tasks)
