"""Dependencies on a group: how many may work at once, and starts together."""

import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import plan_of, tasks, tiny_site, told

PUMPS = """
stores:
  a: {produce: 1 t by 2026-06-01T03:00}
  b: {produce: 2 t by 2026-06-01T03:00}
  c: {produce: 1 t by 2026-06-01T03:00}
processes:
  pa: {rate: 1 t/h, makes: {a: 1}, power: 1 kW}
  pb: {rate: 1 t/h, makes: {b: 1}, power: 2 kW}
  pc: {rate: 1 t/h, makes: {c: 1}, power: 4 kW}
"""
OVENS = """
stores: {bread: {produce: 2 t by 2026-06-01T06:00}, cake: {produce: 1 t by 2026-06-01T06:00}}
batches:
  oven: {units: 2, duration: 2 h, makes: {bread: 1 t}, power: 1 kW}
  tin: {duration: 1 h, makes: {cake: 1 t}, power: 9 kW}
"""


def with_rule(text, rule):
    return f"{text}dependencies: [{rule}]"


@pytest.mark.parametrize(("rule", "cost"), [("", 7 + 2 * 2), ("{at_most: 2, of: [pa, pb, pc]}", 6 + 2 * 3)])
def test_at_most_so_many_run_at_once(rule, cost):
    assert plan_of(tiny_site(with_rule(PUMPS, rule)), [1, 2, 9]).cost == pytest.approx(cost)


def test_machines_that_start_together_stop_when_they_like():
    plan = plan_of(tiny_site(with_rule(PUMPS, "{start_together: [pa, pb]}")), [2, 1, 9])
    assert told(plan, "pa", "on") == [1, 0, 0] and told(plan, "pb", "on") == [1, 1, 0]


@pytest.mark.parametrize(
    ("rule", "starts"),
    [
        ("", [0, 0, 0]),
        ("{exclusive: [oven, tin]}", [0, 1, 3]),
        ("{exclusive: [oven_1, tin]}", [0, 0, 1]),
        ("{at_most: 2, of: [oven, tin]}", [0, 0, 1]),
    ],
)
def test_batch_units_exclude_each_other(rule, starts):
    plan = plan_of(tiny_site(with_rule(OVENS, rule)), [1, 2, 3, 4, 5, 6])
    assert sorted(hour for *_, hour in tasks(plan)) == starts


def test_a_batch_unit_s_start_up_counts_as_being_on():
    site = tiny_site(with_rule(OVENS, "{exclusive: [oven, tin]}"), "batches.tin.startup={time: 1 h}")
    assert sorted(hour for *_, hour in tasks(plan_of(site, [1, 2, 3, 4, 5, 6]))) == [1, 2, 4]


@pytest.mark.parametrize("pausable", [False, True])
@pytest.mark.parametrize(
    "limit", ["tariff.connection_limit=11 kW", "tariff.limits=[{limit: 11 kW, when: mon}]"]
)
def test_a_batch_counts_in_full_in_the_step_in_which_it_ends(limit, pausable):
    # The mean of an oven's last hour is 1.5 kW, which would leave room for the tin's 9 kW.
    settings = [
        "batches.oven.duration=75 min",
        "batches.oven.power=6 kW",
        f"batches.oven.pausable={pausable}",
    ]
    plan = plan_of(tiny_site(OVENS, limit, *settings), [1, 2, 3, 4, 5, 6])
    at_work = [sum(values["on"] for values in step.setpoints.values()) for step in plan.steps]
    assert at_work == [1, 1, 1, 1, 1, 0] and not plan.shortfalls


def test_batches_that_are_found_at_work_together_may_finish():
    site = tiny_site(with_rule(OVENS, "{exclusive: [oven, tin]}"))
    state = {"number": 1, "on": True, "batch": {"recipe": "oven", "size": 1, "started": 0, "progress": HOUR}}
    plan = plan_of(site, [1, 2, 3, 4, 5, 6], states={"oven_1": state, "oven_2": state})
    assert [hour for unit, _, hour in tasks(plan) if unit == "tin"] == [1] and not plan.shortfalls


def test_a_batch_that_runs_late_holds_up_the_unit_that_it_excludes():
    loop = IdealLoop(loop_site(with_rule(OVENS, "{exclusive: [oven, tin]}"), prices=[1, 2, 3, 4, 5, 6])).run(
        HOUR / 2
    )
    loop.plant.stall("tin", HOUR / 4)
    loop.run(5.5 * HOUR, tick=300)
    assert [start for *_, start, _ in loop.tasks()] == [0, 2, 4] and not loop.faults()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (
            "{start_together: [oven, tin]}",
            "'oven' works in batches, so only 'exclusive' and 'at_most' can list it",
        ),
        ("{at_most: 2}", "'at_most' and 'of' go together"),
        ("{at_most: 3, of: [oven, tin]}", "of: must list at least 4 machines or batch units"),
        ("{exclusive: [oven, oven_1]}", r"exclusive\[1\]: 'oven_1' is listed twice"),
        (
            "{exclusive: [ovn, tin]}",
            r"exclusive\[0\]: there is no process or batch unit 'ovn'; did you mean 'oven'",
        ),
    ],
)
def test_a_mistake_is_named(rule, message):
    with pytest.raises(InputError, match=message):
        tiny_site(with_rule(OVENS, rule))
