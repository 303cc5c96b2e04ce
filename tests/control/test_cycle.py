"""When the service plans, what it sends, and what it does when something is amiss."""

import logging
from itertools import groupby

import pytest

from ehms.control.triggers import Reason
from ehms.domain.limit import Limit
from ehms.errors import NoResultError
from ehms.planning.planner import make_plan
from ehms.plugin.messages import Ack, Prices, Reading, Setpoint, Unreadable
from ehms.series.clock import HOUR
from ehms.series.intervals import Series
from ehms.simulation.imperfections import IDEAL
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site


def mill(*overrides, **options):
    return Loop(loop_site(MILL, *overrides, prices=RISING), **options)


def reasons(loop):
    return [cycle.reasons for cycle in loop.cycles()]


def failing(*_):
    raise NoResultError("the time limit passed")


def slow_cycle(loop, seconds):
    loop.report()
    loop.controller.request(Reason.DEVIATION, "slow")
    loop.controller.tick()
    cycle = loop.controller.begin()
    loop.wait(seconds)
    loop.report()
    loop.controller.tick()
    loop.controller.finish(cycle, cycle.solve(make_plan))


def test_the_plant_works_in_the_cheap_hours():
    loop = IdealLoop(loop_site(MILL, prices=[5, 1, 4, 2, 6, 7])).run(6 * HOUR)
    assert loop.did("mill") == [0, 2, 0, 2, 0, 0]
    assert loop.judge().bill.costs["energy"] == pytest.approx(60)
    assert reasons(loop) == [["start"]] + [["schedule"]] * 5
    assert loop.faults() == [] and loop.alarms() == {}


def test_a_cycle_at_0916_covers_now_on_one_grid():
    loop = mill("control.step=30 min", "background.lights=1 kW", start=hour(9) + 16 * MINUTE)
    loop.exchange()
    steps = loop.reports("plan")[0]["steps"]
    assert [step["start"][11:16] for step in steps[:3]] == ["09:16", "09:30", "10:00"]
    series = loop.cycles()[0].snapshot["series"]
    assert [len(values) for named in series.values() for values in named.values()] == [len(steps)] * 2
    (setpoint,) = loop.setpoints()
    assert (setpoint.valid_from, setpoint.valid_until) == (loop.now, hour(9.5) + MINUTE)


@pytest.mark.parametrize("plan_in_force", [True, False])
def test_a_plan_whose_first_step_passed_during_the_cycle_is_made_again(plan_in_force):
    loop = mill("control.step=15 min", start=hour(12) + 14 * MINUTE)
    if plan_in_force:
        loop.exchange()
    slow_cycle(loop, 2 * MINUTE)
    overtaken = loop.cycles()[-1]
    assert overtaken.plan["steps"][0]["start"][11:16] == "12:14"
    loop.exchange()
    assert loop.reports("plan")[-1]["steps"][0]["start"][11:16] == "12:16"
    assert overtaken.id not in {setpoint.plan for setpoint in loop.setpoints()}
    assert loop.alarms() == {}


def test_an_overtaken_plan_is_not_resumed_by_a_restart():
    loop = mill().run(59 * MINUTE)
    slow_cycle(loop, 2 * MINUTE)
    loop.restart()
    loop.controller.tick()
    assert {setpoint.plan for setpoint in loop.setpoints()} == {1}


def test_plans_that_keep_coming_too_late_raise_an_alarm():
    loop = mill()
    for _ in range(2):
        slow_cycle(loop, HOUR)
    assert "control.time_limit" in loop.alarms()["planning"]


def test_the_last_good_plan_goes_on_until_it_ends_and_that_is_declared():
    loop = mill(imperfections=IDEAL).run(HOUR)
    loop.planner = failing
    loop.run(5 * HOUR)
    assert loop.alarms() == {
        "planning": "no fresh plan: the time limit passed",
        "ladder:last_good_plan": "the last good plan goes on",
    }
    assert loop.did("mill") == [2, 2, 0, 0, 0, 0]
    assert [cycle.error for cycle in loop.cycles()] == [None] + ["the time limit passed"] * 5
    loop.run(HOUR, tick=10 * MINUTE)
    levels = [
        fallback_level for fallback_level, _ in groupby(status["ladder"] for status in loop.reports("status"))
    ]
    assert levels == ["handed_back", "fresh_plan", "last_good_plan", "safe_state", "handed_back"]
    assert list(loop.alarms()) == ["planning", "ladder:handed_back"]
    assert (loop.setpoints()[-1].values, loop.setpoints()[-1].valid_until) == (
        {"on": False, "rate": 0},
        hour(6.25) + 60,
    )
    loop.planner = make_plan
    assert loop.run(HOUR).alarms() == {}


def test_no_time_to_plan_sends_nothing_rather_than_zeros():
    loop = mill("control.time_limit=1e-9 s").run(HOUR)
    assert loop.setpoints() == []
    assert (
        "time limit" in loop.alarms()["planning"] and "local control" in loop.alarms()["ladder:handed_back"]
    )


def test_shadow_mode_plans_and_records_but_tells_neither_plant_nor_utility():
    loop = mill("control.mode=shadow", imperfections=IDEAL)
    loop.deliver(Limit("a", hour(0), hour(1), 10))
    loop.run(2 * HOUR, tick=20 * MINUTE)
    assert {getattr(message, "subject", "setpoint") for message in loop.sent} == {"plan", "alarms", "status"}
    assert loop.cycles()[0].plan["steps"][0]["power_kw"] == 10
    assert reasons(loop)[1:] == [["schedule"]]
    assert not loop.reports("status")[-1]["plan_in_force"]


def test_new_prices_replan_once_and_outlast_a_restart():
    loop = mill(imperfections=IDEAL).run(30 * MINUTE)
    for _ in range(2):
        loop.deliver(Prices("EUR/MWh", Series.of([(hour(1), hour(2), 9000.0)])))
    assert reasons(loop)[1:] == [["new prices"]]
    loop.restart()
    assert loop.run(2.5 * HOUR).did("mill") == [2, 0, 2]


@pytest.mark.parametrize("unit", ["USD/MWh", "EUR", "nonsense("])
def test_prices_in_a_wrong_unit_are_set_aside(unit):
    loop = mill().run(MINUTE)
    loop.deliver(Prices(unit, Series.of([(hour(1), hour(2), 9000.0)])))
    assert "prices were ignored" in loop.alarms()["unreadable"]
    assert len(loop.cycles()) == 1


def test_a_changed_price_file_replans_and_a_broken_one_does_not(tmp_path):
    def write(prices):
        rows = [f"2026-06-01T{index:02}:00Z,{price}" for index, price in enumerate(prices)]
        (tmp_path / "prices.csv").write_text("\n".join(["time,price", *rows]))

    write(range(1, 13))
    site = loop_site(MILL, "tariff.energy={file: prices.csv, unit: EUR/kWh}", folder=tmp_path)
    loop = IdealLoop(site).run(10 * MINUTE)
    (tmp_path / "prices.csv").write_text("")
    loop.run(10 * MINUTE)
    assert ["earlier values stay" in message for message in loop.alarms().values()] == [True]
    write([1, 99, *range(3, 13)])
    loop.run(10 * MINUTE)
    assert reasons(loop)[1:] == [["prices.csv was read again"]] and loop.alarms() == {}
    assert loop.run(2.5 * HOUR).did("mill") == [2, 0, 2]


@pytest.mark.parametrize(
    ("signal", "offset", "expected"),
    [
        (("grid", "power"), 1, []),
        (("grid", "power"), 5, [["the meter reads 25 kW, not 20 kW"]]),
        (("flour", "level"), 0.5, []),
        (("flour", "level"), 5, [["flour/level is 5.56667, not 2"]]),
        (
            ("mill", "on"),
            -1,
            [["mill/on is 0, not 1"]],
        ),
    ],
)
def test_only_a_large_deviation_replans(signal, offset, expected):
    loop = mill("stores.flour.capacity=20 t", imperfections=IDEAL).run(15 * MINUTE)
    loop.offsets[signal] = offset
    loop.run(10 * MINUTE, tick=MINUTE)
    assert reasons(loop)[1:] == expected


def test_triggers_during_a_cycle_are_served_by_one_more():
    loop = mill()
    loop.report()
    loop.controller.tick()
    cycle = loop.controller.begin()
    loop.deliver(Limit("a", hour(0), hour(1), 15), Limit("b", hour(0), hour(1), 10))
    loop.controller.finish(cycle, cycle.solve(make_plan))
    assert loop.reports("ldc/response") == []
    loop.exchange()
    assert reasons(loop) == [["start"], ["new limit"]]
    assert [body["met"] for body in loop.reports("ldc/response")] == [True, True]


def test_a_setpoint_is_repeated_unchanged_and_recorded_once():
    loop = mill(imperfections=IDEAL).run(5 * MINUTE, tick=20)
    assert (
        loop.setpoints()
        == [Setpoint("1-0-mill", "mill", 1, hour(0), 3660 + hour(0), {"on": True, "rate": 2})] * 5
    )
    assert len(loop.history.setpoints(hour(0), hour(1))) == len(loop.history.acks(hour(0), hour(1))) == 1


def test_between_plans_each_step_is_sent_in_its_turn():
    loop = mill("control.every=6 h", imperfections=IDEAL).run(6 * HOUR)
    assert [setpoint.id for setpoint in loop.setpoints()] == [f"1-{step}-mill" for step in range(6)]
    assert loop.did("mill") == [2, 2, 0, 0, 0, 0]


def test_everything_is_committed_before_it_is_sent(tmp_path):
    loop, recorded = mill(database=tmp_path / "ehms.db", imperfections=IDEAL), []
    receive = loop.wire.receive

    def check(message):
        if isinstance(message, Setpoint):
            with type(loop.history).read(loop.database) as reader:
                ids = [row["id"] for row in reader.setpoints(hour(0), hour(9))]
                recorded.append(message.id in ids and reader.cycle(message.plan) is not None)
        receive(message)

    loop.wire.receive = check
    loop.run(2 * HOUR)
    assert recorded == [True] * 3


def test_nothing_is_sent_until_every_required_signal_is_known():
    loop = mill()
    loop.silent.add(("mill", "on"))
    loop.run(5, tick=1)
    assert loop.cycles() == [] and loop.alarms() == {}
    loop.run(10, tick=1)
    assert list(loop.alarms()) == ["signal:mill/on", "ladder:handed_back"] and loop.setpoints() == []
    loop.silent.clear()
    loop.exchange()
    assert reasons(loop)[-1] == ["signals are back"] and loop.alarms() == {}
    assert [setpoint.plan for setpoint in loop.setpoints()] == [2]


def test_a_plant_whose_signals_all_go_stale_or_bad_is_handed_back():
    loop = mill("control.stale_after=10 min", imperfections=IDEAL).run(5 * MINUTE)
    loop.silent |= {("grid", "power"), ("mill", "on")}
    for _ in range(3):
        loop.inbox.deliver(Reading("grid", "power", 20, loop.now, good=False))
        loop.run(5 * MINUTE)
    sent = len(loop.setpoints())
    loop.run(2 * HOUR, tick=20 * MINUTE)
    assert len(loop.setpoints()) == sent == 2
    assert "signal:grid/power" in loop.alarms()
    assert loop.did("mill", "on")[2] == 0


def test_a_refusal_is_an_alarm_that_is_raised_once_and_clears(caplog):
    loop = mill(imperfections=IDEAL)
    loop.refusing["mill"] = "in local mode"
    with caplog.at_level(logging.WARNING):
        loop.run(2 * HOUR, tick=20 * MINUTE)
    assert loop.alarms()["refused:mill"] == "mill refuses its setpoint: in local mode"
    assert [record.fields["alarm"] for record in caplog.records] == [
        "refused:mill",
        "shortfall:flour:production",
    ]
    loop.refusing.clear()
    assert loop.run(4 * HOUR).alarms() == {} and loop.history.open_alarms() == []
    assert loop.faults() == []


def test_only_the_answer_to_the_latest_setpoint_counts():
    loop = mill().run(2 * HOUR)
    loop.deliver(Ack("mill", "1-0-mill", False, "long ago"), Ack("nobody", "x", False))
    assert loop.alarms() == {}


def test_an_alarm_is_not_raised_again_by_a_restart():
    loop = mill()
    loop.silent.add(("mill", "on"))
    before = loop.run(MINUTE, tick=20).history.open_alarms()
    loop.restart(down=MINUTE)
    assert loop.run(MINUTE, tick=5).history.open_alarms() == before != []


def test_stray_messages_are_alarms_for_a_while():
    loop = mill()
    loop.deliver(Reading("mill", "rat", 1, loop.now), Unreadable("ldc/limit", "not JSON"))
    assert "mill/rate" in loop.alarms()["unknown-signal"] and "not JSON" in loop.alarms()["unreadable"]
    assert loop.run(20 * MINUTE, tick=5 * MINUTE).alarms() == {}


def test_a_lost_link_is_an_alarm_and_the_setpoint_follows_when_it_is_back():
    loop = mill(imperfections=IDEAL).run(HOUR)
    loop.wire.stop()
    loop.run(10)
    assert [alarm.key for alarm in loop.history.open_alarms()] == ["driver:wire", "ladder:handed_back"]
    loop.wire.start()
    loop.exchange()
    assert [setpoint.id for setpoint in loop.setpoints()] == ["1-0-mill", "2-0-mill"]
