"""Work that is due beyond the horizon: its pace, and the warning if it cannot be done."""

import pytest

from ehms.planning.lookahead.reach import look_beyond, timed_rules
from ehms.series.clock import DAY, HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import MONDAY, plan_of, tiny_site, told


def mill(produce, window="mon-sun"):
    return f"""
    stores: {{flour: {{produce: {produce}}}}}
    processes: {{mill: {{rate: 0 .. 2 t/h, makes: {{flour: 1}}, power: 10 kWh/t, window: "{window}"}}}}
    """


def shop(due, stages="oven: {units: [o], power: 200 kW}", durations="oven: 2 h", more=""):
    orders = ", ".join(f"{n}: {{durations: {{{durations}}}, due: 2026-06-01T{due}}}" for n in range(1, 4))
    return f"{more}\nroutes: {{shop: {{stages: {{{stages}}}, orders: {{{orders}}}}}}}"


@pytest.mark.parametrize(("window", "made_t"), [("mon-sun", 2), ("00:00 .. 06:00", 6), ("04:00 .. 24:00", 0)])
def test_an_amount_is_paced_by_the_working_hours(window, made_t):
    plan = plan_of(tiny_site(mill("9 t by 2026-06-01T18:00", window)), [1] * 4)
    assert sum(told(plan, "mill")) == pytest.approx(made_t) and plan.shortfalls == []


@pytest.mark.parametrize(("amount", "reported"), [(12, []), (15, [3])])
def test_an_amount_that_cannot_be_made_in_time_is_reported_now(amount, reported):
    plan = plan_of(tiny_site(mill(f"{amount} t by 2026-06-01T18:00", "00:00 .. 06:00")), [1] * 4)
    assert told(plan, "mill") == pytest.approx([2] * 4)
    assert [(s.rule, s.amount) for s in plan.shortfalls] == [
        ("will be short of 15 t due 2026-06-01 18:00", tonnes) for tonnes in reported
    ]


def test_the_margin_is_made_before_the_last_shift_ends():
    loop = IdealLoop(loop_site(mill("3 t by 2026-06-01T18:00", "00:00 .. 02:00"), "control.margin=5 %"))
    assert sum(loop.run(2 * HOUR).did("mill")) == pytest.approx(3 + 0.05 * 2 * 2)


@pytest.mark.parametrize(("limit_kw", "orders"), [(200, 1), (199, 2)])
def test_orders_are_done_before_a_standing_limit_shuts_their_stage_out(limit_kw, orders):
    """Under the lower limit, only 16:00 to 18:00 is left after the plan."""
    limit = f'tariff: {{limits: [{{limit: {limit_kw} kW, when: "06:00 .. 16:00"}}]}}'
    assert len(plan_of(tiny_site(shop("18:00", more=limit)), [1] * 6).tasks) == orders


def test_a_delay_includes_the_wait_for_the_first_order():
    stages = "cut: {units: [c], power: 1 kW}, oven: {units: [o], power: 1 kW}"
    plan = plan_of(tiny_site(shop("10:00", stages, "cut: 2 h, oven: 3 h")), [1] * 6)
    assert [(s.rule, s.amount) for s in plan.shortfalls] == [("will be late for 2026-06-01 10:00", 1)]


@pytest.mark.parametrize(
    ("window", "settings", "days"),
    [
        ("06:00 .. 22:00", [], 2),
        ("mon-fri", [], 6),
        ("mon-sun", ["tariff.limits=[{limit: 5 kW, when: sat-sun}]"], 6),
        ("mon-fri", ["control.look_beyond=24 h"], 1),
    ],
)
def test_the_look_ahead_takes_in_a_week_whose_days_differ(window, settings, days):
    site = tiny_site(mill("9 t per week", window), "control.horizon=24 h", *settings)
    assert look_beyond(site, MONDAY) == days * DAY


def test_the_timed_rules_that_the_look_ahead_ignores_are_named():
    rule = "dependencies=[{when: mill ends, never: mill_2 starts, after: 0 .. 2 h}]"
    assert timed_rules(tiny_site(mill("9 t per week"))) == []
    assert len(timed_rules(tiny_site(mill("9 t per week"), "processes.mill_2={power: 1 kW}", rule))) == 1
