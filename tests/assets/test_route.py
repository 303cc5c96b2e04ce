from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ehms.errors import InputError
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.messages import Notification
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, plan_of, snapshot_of, tasks, tiny_site, until_gap

SHOP = """
control: {horizon: 6 h}
routes:
  shop:
    stages:
      melt: {units: [oven], power: 10 kW}
      cast: {units: [caster], power: 10 kW}
    orders:
      1: {durations: {melt: 1 h, cast: 1 h}}
"""
STAGES, ORDERS = "routes.shop.stages", "routes.shop.orders"
GROUP = [
    f"{STAGES}.cast.unbroken=true",
    *(f"{ORDERS}.{n}={{group: G, durations: {{melt: 1 h, cast: 1 h}}}}" for n in (1, 2)),
]
PRICES = [1, 4, 9, 3, 5, 2]


def starts(*overrides, prices=PRICES):
    return [start for _, _, start in tasks(plan_of(tiny_site(SHOP, *overrides), prices))]


@pytest.mark.parametrize(
    ("setting", "hours"),
    [
        (f"{STAGES}.melt.transfer=0 min", [0, 5]),
        (f"{STAGES}.melt.longest_wait=2 h", [0, 3]),
        (f"{STAGES}.melt.longest_wait=0 h", [0, 1]),
        (f"{STAGES}.melt={{units: [oven], power: 10 kW, transfer: 10 min, longest_wait: 30 min}}", [3, 5]),
        (f"{ORDERS}.1.due=2026-06-01T04:00", [0, 3]),
        (f"{ORDERS}.1.release=2026-06-01T01:00", [3, 5]),
    ],
)
def test_transfers_waits_and_due_times(setting, hours):
    assert starts(setting) == hours


def test_the_plan_names_the_unit_that_suits_an_order():
    units = f"{STAGES}.cast.units={{old: {{}}, new: {{power: 5 kW}}}}"
    assert tasks(plan_of(tiny_site(SHOP, units), PRICES))[1] == ("new", "order 1", 5)
    only_old = f"{ORDERS}.1.durations={{melt: 1 h, old: 30 min}}"
    plan = plan_of(tiny_site(SHOP, units, only_old), PRICES)
    assert (tasks(plan)[1], plan.cost) == (("old", "order 1", 5), approx(10 + 10))


def test_a_group_is_cast_without_a_break_and_a_setup_holds_the_unit():
    # Apart, the casts take the hours at 3 and 2. A group needs two in a row; a setup, 3 h between starts.
    free = [f"{ORDERS}.2={{durations: {{melt: 1 h, cast: 1 h}}}}", f"{STAGES}.melt.power=0 kW"]

    def casts(*overrides):
        return [
            start
            for unit, _, start in tasks(plan_of(tiny_site(SHOP, *free, *overrides), PRICES))
            if unit == "caster"
        ]

    assert casts() == [3, 5]
    assert casts(*GROUP) == [4, 5]
    assert casts(f"{STAGES}.cast.setup=2 h") == [1, 5]


def test_an_order_that_cannot_be_on_time_is_finished_soonest_and_reported():
    plan = plan_of(tiny_site(SHOP, f"{ORDERS}.1.due=2026-06-01T01:00"), PRICES)
    assert [start for _, _, start in tasks(plan)] == [0, 1]
    assert [(s.rule, s.amount) for s in plan.shortfalls] == [("not finished by 2026-06-01 01:00", 1)]


@pytest.mark.parametrize(
    ("unit", "numbers", "rule"),
    [
        ("caster", [1, 1, 1, 1, 1, 1], "not ready for it"),
        ("caster", [0, 0, 0, 0, 0, 0], "not finished by"),
        ("caster", [0, 0, 0, 0, 1, 1], "waits longer than it may"),
        ("oven", [7, 7, 7, 7, 7, 7], "cannot take order 7"),
    ],
)
def test_the_verifier_refuses_a_broken_plan(unit, numbers, rule):
    site = tiny_site(SHOP, f"{STAGES}.melt.longest_wait=2 h")
    setpoints = plan_of(site, PRICES).setpoints()
    setpoints["shop"][unit] = np.array(numbers, float)
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, PRICES), setpoints, {})


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (f"{ORDERS}.1.durations={{melt: 1 h}}", "lacks the stage 'cast'"),
        (f"{ORDERS}.1.durations.ovn=1 h", "did you mean 'oven'"),
        (f"{STAGES}.melt.unbroken=true", "last stage only"),
        (f"{STAGES}.cast.units=[oven]", "already taken"),
    ],
)
def test_mistakes_are_named(slip, cause):
    with pytest.raises(InputError, match=cause):
        tiny_site(SHOP, slip)


def test_a_new_order_arrives_once_however_often_it_is_sent_and_outlasts_a_restart(tmp_path):
    loop = Loop(
        loop_site(SHOP, f"{ORDERS}={{}}", prices=[9, 9, 1, 1, 9]), database=tmp_path / "history.db"
    ).run(HOUR)
    order = {"orders": {"7": {"durations": {"melt": "1 h", "cast": "1 h"}}}}
    loop.notify("orders/shop", order)
    loop.restart()
    loop.run(4 * HOUR)
    loop.notify("orders/shop", order)
    loop.run(7 * HOUR)
    assert loop.tasks() == [("oven", "order 7", 2, 3), ("caster", "order 7", 3, 4)]
    assert [notice["body"] for notice in loop.history.notices(0, np.inf)] == [order, order]


def test_a_bad_order_is_an_alarm_and_a_begun_one_cannot_be_cancelled():
    loop = Loop(loop_site(SHOP, prices=PRICES)).run(30 * MINUTE)
    loop.deliver(Notification("orders/shop", {"orders": {"7": {"durations": {"melt": "1 h"}}}}))
    assert "orders.7.durations: lacks the stage 'cast'" in loop.alarms()["unreadable"]
    loop.deliver(Notification("orders/shop", {"cancel": [1]}))
    assert "order 1 has begun" in loop.alarms()["unreadable"]


def test_a_late_heat_shifts_what_follows():
    loop = Loop(loop_site(SHOP, "control.every=3 h", prices=[1, 1, 2, 9])).run(30 * MINUTE)
    loop.plant.stall("shop", 20 * MINUTE, "oven")
    loop.run(5.5 * HOUR, tick=10 * MINUTE)
    assert loop.tasks() == [("oven", "order 1", 0, 1.333), ("caster", "order 1", 2, 3)]
    assert loop.faults() == []


def test_a_heat_too_late_for_its_running_group_is_cast_by_itself_and_reported():
    loop = Loop(loop_site(SHOP, *GROUP, prices=[1, 1, 1, 8, 9])).run(90 * MINUTE)
    loop.plant.stall("shop", 20 * MINUTE, "oven")
    loop.run(4.5 * HOUR, tick=10 * MINUTE)
    assert [task for task in loop.tasks() if task[0] == "caster"] == [
        ("caster", "order 1", 1, 2),
        ("caster", "order 2", 3, 4),
    ]
    assert loop.faults() == ["shop: a group is broken off, as its next order is late"]


@pytest.mark.parametrize("seed", range(16))
def test_random_routes_get_a_plan_from_any_moment_whose_objective_is_its_bill(seed):
    dice = np.random.default_rng(seed)
    settings = [
        "control.horizon=12 h",
        f"{STAGES}.melt.units={dice.choice(['[a]', '[a, b]'])}",
        f"{STAGES}.melt.transfer={dice.choice([0, 20])} min",
        f"{STAGES}.melt.longest_wait={dice.choice([1, 4])} h",
        f"{STAGES}.cast={{units: {{c: {{}}, d: {{}}}}, power: 3 kW, unbroken: true}}",
        f"{STAGES}.cast.units.c.setup={dice.choice([0, 70])} min",
    ]
    for number in range(1, 5):
        durations = "{{melt: {} min, cast: {} min}}".format(*dice.choice([40, 60, 90], 2))
        group = dice.choice(["G", "G", "H", "null"])
        settings.append(f"{ORDERS}.{number}={{group: {group}, durations: {durations}}}")
    site, prices = tiny_site(SHOP, *settings), dice.uniform(-0.5, 2, 12).round(2).tolist()
    first = plan_of(site, prices)
    assert first.cost == approx(first.objective, abs=1e-4)
    moment = MONDAY + float(dice.choice([1, 2.5, 4, 5.25, 7])) * HOUR
    grid = TimeGrid(np.append(np.arange(MONDAY, moment, HOUR), moment))
    followed = first.setpoints_on(grid)
    followed["shop"]["a_stalled"] = (dice.random(len(grid)) < 0.2) * (grid.ends == moment)
    snapshot = replace(
        snapshot_of(site, prices[::-1], moment), states=site.advance(site.snapshot(grid), followed).states
    )
    again = make_plan(site, snapshot, until_gap(0))
    assert again.cost == approx(again.objective, abs=1e-4)


LATER = """
routes:
  jobs:
    stages: {mould: {units: [M1], power: 50 kW}}
    orders:
      1: &order {durations: {mould: 4 h}, due: 2026-06-01T13:00}
      2: *order
      3: *order
"""


def test_an_order_starts_early_enough_for_those_beyond_the_horizon():
    # Three orders of 4 h are due at 13:00, so the first must start by 01:00, although 03:00 is cheaper.
    plan = plan_of(tiny_site(LATER), [9, 9, 9, 1, 1, 1, 1])
    assert ([start for _, _, start in tasks(plan)], plan.shortfalls) == ([1], [])


def test_an_order_that_will_be_late_is_reported_at_once():
    plan = plan_of(tiny_site(LATER.replace("T13", "T10")), [9, 9, 9, 1, 1, 1, 1])
    assert [start for _, _, start in tasks(plan)] == [0]
    assert list(map(str, plan.shortfalls)) == [
        "jobs: will be late for 2026-06-01 10:00, by 2 h (2026-06-01 10:00)"
    ]


def test_orders_beyond_the_horizon_end_in_time_in_closed_loop():
    loop = IdealLoop(loop_site(LATER, prices=[9, 9, 9, 1])).run(14 * HOUR)
    assert [(start, end) for *_, start, end in loop.tasks()] == [(1, 5), (5, 9), (9, 13)]


def test_the_orders_that_are_late_are_named():
    site = tiny_site(
        LATER.replace("T13", "T08"), "routes.jobs.orders.3={durations: {mould: 5 h}, due: 2026-06-01T08:00}"
    )
    (shortfall,) = plan_of(site, [1] * 8).shortfalls
    assert str(shortfall).endswith("by 1 orders (2026-06-01 08:00 to 2026-06-01 09:00): order 3")
