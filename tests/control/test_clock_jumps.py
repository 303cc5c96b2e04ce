"""When the clock jumps no time passes for the plant, so every run, rest and wait keeps its length."""

import sqlite3
from contextlib import closing
from typing import NamedTuple

import pytest

from ehms.domain.limit import Limit
from ehms.history import database
from ehms.plugin.messages import LimitWithdrawn, Notification
from ehms.plugin.state import State
from ehms.series.clock import HOUR, CalendarTime, Instant
from tests.control.mills import MILL, RISING, hour
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, tiny_site

INTERLOCKED = """
stores:
  dough: {produce: 1 t by 2026-06-01T01:00}
processes:
  mixer: {rate: 1 t/h, makes: {dough: 1}, power: 10 kW}
  washer: {power: 5 kW}
dependencies:
  - {interlocked: [mixer, washer], gap: 3 h}
"""


@pytest.mark.parametrize("jump", [HOUR, 3 * HOUR, 30 * HOUR])
def test_an_interlocked_start_keeps_its_gap(jump):
    loop = IdealLoop(loop_site(INTERLOCKED)).run(90 * MINUTE, tick=30 * MINUTE)
    loop.clock_error = jump
    loop.run(210 * MINUTE, tick=30 * MINUTE)
    assert loop.did("mixer", "on") == [1, 0, 0, 0, 0]
    assert loop.did("washer", "on") == [0, 0, 0, 1, 0]


class Visit(NamedTuple):
    kwh: float
    left: Instant


class Inner(State):
    at: Instant


class Everything(State):
    plain: Instant
    never: Instant | None = None
    optional: Instant | None
    several: tuple[Instant, ...]
    pairs: list[tuple[Instant, float]]
    by_name: dict[str, Visit]
    inner: Inner | None
    deadline: CalendarTime
    amount: float


def everything(moment):
    return Everything(
        plain=moment, optional=moment, several=(moment, moment + 1), pairs=[(moment, 5)],
        by_name={"a": Visit(7, moment)}, inner=Inner(at=moment), deadline=1000, amount=1000,
    )  # fmt: skip


def test_every_instant_moves_however_deep_it_lies_and_nothing_else_does():
    assert everything(1000).shifted(60) == everything(1060)


def test_an_order_keeps_the_dates_that_it_was_given_but_not_an_assumed_one():
    site = tiny_site("""
        routes:
          shop:
            stages: {melt: {units: [oven], power: 100 kW}}
            orders:
              1: {durations: {melt: 1 h}, release: 2026-06-01T02:00, due: 2026-06-01T05:00}
              2: {durations: {melt: 1 h}}
        """)
    states = {"shop": site.assets["shop"].state(site.at_moment(MONDAY, {})).model_dump(mode="json")}
    orders = site.after_clock_jump(states, HOUR)["shop"]["orders"]
    assert [(order["ready"], order["due"]) for order in orders.values()] == [
        (hour(2), hour(5)),
        (0, hour(25)),
    ]


def test_a_car_stays_as_long_as_expected_unless_its_shift_ends():
    site = tiny_site("""
        cars:
          yard: {count: 2, capacity: 40 kWh, power: 10 kW, leaves_with: 80 %, present: "00:00 .. 06:00"}
        """)
    states = {"yard": {"parked": {"1": [10, 32, hour(6)], "2": [10, 32, hour(9)]}}}
    parked = site.after_clock_jump(states, HOUR)["yard"]["parked"]
    assert [stay[2] for stay in parked.values()] == [hour(6), hour(10)]


def test_the_months_peak_stays_with_its_month():
    site = tiny_site("tariff: {demand: {price: 9 EUR/kW}}")
    states = site.after_clock_jump({"tariff.demand": {"period": MONDAY, "peak_kw": 900}}, HOUR)
    assert (states["tariff.demand"]["period"], states["tariff.demand"]["peak_kw"]) == (MONDAY, 900)


@pytest.mark.parametrize(("end", "hours_on"), [({"for": "2 h"}, 2), ({"until": "2026-06-01T02:00Z"}, 4)])
def test_an_override_keeps_its_length_unless_it_names_its_end(end, hours_on):
    loop = IdealLoop(loop_site("processes: {fan: {power: 1 kW}}"))
    loop.deliver(Notification("override", {"by": "ann", "action": "on", "asset": "fan", **end}))
    loop.run(HOUR).clock_error = -2 * HOUR
    assert sum(loop.run(5 * HOUR).did("fan", "on")) == hours_on


def test_a_reload_does_not_clear_the_alarm():
    loop = Loop(loop_site(INTERLOCKED)).run(HOUR)
    loop.clock_error = HOUR
    old = loop.run(MINUTE).controller
    loop.restart()
    loop.controller.take_over(old)
    assert "clock" in loop.run(MINUTE).alarms() and not loop.controller.clock.is_trusted


@pytest.mark.parametrize("restarts", [False, True])
def test_a_limit_that_seemed_over_holds_again_when_the_clock_comes_back(restarts):
    loop = IdealLoop(loop_site(MILL, prices=RISING))
    loop.deliver(Limit("kept", hour(0), hour(2), 10), Limit("withdrawn", hour(0), hour(2), 5))
    loop.deliver(LimitWithdrawn("withdrawn"))
    loop.run(5 * MINUTE)
    loop.clock_error = 3 * HOUR
    loop.run(5 * MINUTE, tick=MINUTE)
    if restarts:
        loop.restart()
    loop.run(MINUTE)
    loop.clock_error = 0
    loop.run(109 * MINUTE)
    assert loop.did("mill")[1] == 1  # 2 t/h without the limit, and none with the withdrawn one


def test_limits_come_back_with_the_clock_while_the_database_is_locked(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "BUSY_TIMEOUT_SECONDS", 0.01)
    loop = IdealLoop(loop_site(MILL, prices=RISING), database=tmp_path / "h.db")
    loop.deliver(Limit("stored", hour(0), hour(2), 15), Limit("withdrawn", hour(0), hour(2), 5))
    loop.run(5 * MINUTE)
    with closing(sqlite3.connect(tmp_path / "h.db")) as other:
        other.execute("begin immediate")
        loop.deliver(Limit("waiting", hour(0), hour(2), 10), LimitWithdrawn("withdrawn"))
        loop.run(MINUTE).clock_error = 3 * HOUR
        loop.run(5 * MINUTE, tick=MINUTE).clock_error = 0
        assert loop.controller.intake.utility.limits == {}
        assert set(loop.run(MINUTE).controller.intake.utility.limits) == {"stored", "waiting"}
