"""Start-ups, shut-downs and standby levels. Prices are per kWh, for one hour each."""

import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from ehms.site.warnings import warnings
from tests.assets.parts.machines import press, press_text
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import MONDAY, expected, plan_of, tasks, tiny_site, told

HOT = "startup: {time: 2 h, power: 6 kW}, standby: {hot: {power: 2 kW, startup: {time: 0 h}}}"
RUNNING = "initial: {running: true}"


def test_a_start_up_takes_its_time_power_and_cost():
    # It heats for 90 min, and makes 1.5 t in the 90 min after that.
    plan = plan_of(press("startup: {time: 90 min, power: 4 kW, cost: 5 EUR}", 1.5), [9, 1, 1, 2, 9, 9])
    assert told(plan, "press", "on") == [0, 1, 1, 1, 0, 0]
    assert expected(plan, "press", "power") == [0, 4, 7, 10, 0, 0]
    assert expected(plan, "press", "starting") == [0, 1, 0.5, 0, 0, 0]
    assert plan.breakdown == {"starts": 5, "energy": 4 + 7 + 20}


def test_phases_take_and_make_amounts_and_rates():
    stores = "scrap: {unit: t}, gas: {unit: m3, unlimited: true, price: 1 EUR/m3}"
    keys = "startup: {time: 1 h, makes: {scrap: 300 kg}}, "
    keys += "shutdown: {time: 2 h, power: 6 kWh, takes: {gas: 2 m3/h}}"
    plan = plan_of(press(keys, 1, 2, stores), [1, 1, 1, 1, 1])
    assert expected(plan, "scrap") == [0.3] * 5
    assert expected(plan, "press", "power") == [0, 10, 3, 3, 0]
    assert plan.cost == pytest.approx(10 + 6 + 4)


@pytest.mark.parametrize("machine", ["", ", states: {a: {}, b: {}}"])
@pytest.mark.parametrize(
    ("startup", "limit", "made"), [(40, 39, 0), (40, 40, 0.75), (0, 9, 0), (0, 10, 0.75)]
)
def test_the_connection_carries_each_part_of_a_step_and_not_just_its_mean(machine, startup, limit, made):
    text = press_text(f"startup: {{time: 15 min, power: {startup} kW}}{machine}")
    plan = plan_of(tiny_site(text, f"tariff.connection_limit={limit} kW"), [-1])
    assert expected(plan, "goods") == [made]


def test_it_cannot_start_while_it_shuts_down():
    prices = [1, 9, 1, 5, 9, 9]
    assert told(plan_of(press("stop_cost: 0 EUR", 2), prices), "press", "on") == [1, 0, 1, 0, 0, 0]
    assert told(plan_of(press("shutdown: {time: 2 h}", 2), prices), "press", "on") in (
        [1, 0, 0, 1, 0, 0],
        [0, 0, 1, 1, 0, 0],
    )


@pytest.mark.parametrize(("stop_cost", "on", "cost"), [(0, [1, 0, 1, 0], 20), (15, [0, 0, 1, 1], 10 + 20)])
def test_a_stop_has_its_cost(stop_cost, on, cost):
    plan = plan_of(press(f"stop_cost: {stop_cost} EUR", 2, 4), [1, 9, 1, 2])
    assert told(plan, "press", "on") == on and plan.cost == pytest.approx(cost)


@pytest.mark.parametrize(("hours", "level", "cost"), [(2, 1, 2 * 2 * 9), (8, 2, 6 * 9)])
def test_it_keeps_hot_over_a_short_pause_and_goes_off_for_a_long_one(hours, level, cost):
    # Keeping hot takes 2 kWh in each hour. A cold start takes 6 kWh in each of the last two.
    plan = plan_of(press(f"{HOT}, {RUNNING}, final: {{running: true}}"), [*[9] * hours, 0])
    assert told(plan, "press", "standby")[0] == level and plan.cost == pytest.approx(cost)


def test_it_may_go_deeper_but_not_back():
    site = press(f"{HOT}, initial: {{standby: hot}}")
    assert told(plan_of(site, [-1, 1, -1]), "press", "standby") != [1, 2, 1]
    assert told(plan_of(site, [0.1, 1, 1]), "press", "standby") == [2, 2, 2]


@pytest.mark.parametrize(
    ("rested", "on"), [(1, [0, 1, 1, 0, 0, 0]), (2, [1, 1, 0, 0, 0, 0]), (3, [1, 1, 1, 1, 0, 0])]
)
def test_a_start_takes_longer_after_a_longer_rest(rested, on):
    # The third hour is the cheapest, but a start after 3 h of rest takes 3 h.
    startup = "startup: [{time: 1 h, power: 1 kW}, {after: 3 h, time: 3 h, power: 90 kW}]"
    plan = plan_of(press(f"{startup}, initial: {{for: {rested} h}}", 1), [3, 3, 1, 4, 5, 5])
    assert told(plan, "press", "on") == on


def test_a_shut_down_that_finds_its_store_empty_still_leaves_a_plan():
    keys = f"window: '05:00 .. 06:00', shutdown: {{time: 1 h, takes: {{gas: 2 m3/h}}}}, {RUNNING}"
    plan = plan_of(press(keys, stores="gas: {capacity: 5 m3, initial: 0.5 m3}"), [1, 1])
    assert [(miss.name, miss.amount) for miss in plan.shortfalls] == [("gas", 1.5)]


def test_a_machine_that_runs_at_first_pays_no_start_and_owes_the_rest_of_its_run():
    rules = "start_cost: 6000 EUR, min_run: 3 h"
    assert plan_of(press(rules, 3), [1] * 6).cost == pytest.approx(6030)
    assert plan_of(press(f"{rules}, initial: {{running: true, for: 9 h}}", 3), [1] * 6).cost == pytest.approx(
        30
    )
    assert told(plan_of(press(f"{rules}, initial: {{running: true, for: 1 h}}"), [1] * 4), "press", "on") == [
        1,
        1,
        0,
        0,
    ]


def test_a_final_state_brings_the_next_start_into_the_plan():
    keys = f"startup: {{time: 90 min, power: 2 kW}}, {RUNNING}"
    assert plan_of(press(keys), [1] * 5).cost == 0
    plan = plan_of(press(f"{keys}, final: {{running: true}}"), [1] * 5)
    assert told(plan, "press", "on") == [0, 0, 0, 1, 1] and plan.cost == pytest.approx(3 + 5)


def test_the_lack_of_a_final_state_is_pointed_out():
    keys = f"startup: {{time: 90 min}}, {RUNNING}"
    assert any("write 'final: {running: true}'" in line for line in warnings(press(keys), MONDAY))
    assert not any("final" in line for line in warnings(press(f"{keys}, final: {{running: true}}"), MONDAY))


def test_a_phase_that_ends_within_a_step_is_pointed_out_where_the_mean_misleads():
    text = press_text("startup: {time: 10 min}, takes: {pulp: 1}", stores="pulp: {unit: t, storable: false}")
    found = "\n".join(warnings(tiny_site(text), MONDAY))
    assert "match the flows of pulp only as a step's mean" in found and "a demand charge is planned" in found
    assert "within a step" not in "".join(warnings(tiny_site(text, "control.step=10 min"), MONDAY))


OVEN = """
stores: {bread: {produce: 2 t by 2026-06-01T08:00}}
batches:
  oven:
    {duration: 1 h, makes: {bread: 1 t}, power: 10 kW, standby_power: 3 kW, startup: {time: 1 h, power: 8 kW}}
"""


@pytest.mark.parametrize(
    ("prices", "starts", "cost"),
    [([1, 1, 3, 1, 9, 9, 9, 9], [1, 3], 8 + 10 + 9 + 10), ([2, 1, 9, 9, 2, 1, 9, 9], [1, 5], 2 * (16 + 10))],
)
def test_a_batch_unit_starts_up_before_its_batches(prices, starts, cost):
    plan = plan_of(tiny_site(OVEN), prices)
    assert [hour for *_, hour in tasks(plan)] == starts and plan.cost == pytest.approx(cost)


def test_a_batch_unit_s_start_up_survives_a_restart():
    site = loop_site(OVEN, "batches.oven.startup.time=2 h", "control.horizon=8 h", prices=[1, 1, 1, 2, 9])
    loop = IdealLoop(site).run(HOUR)
    loop.restart()
    loop.run(5 * HOUR)
    assert loop.did("oven", "power") == [8, 8, 10, 10, 0, 0] and not loop.faults()


@pytest.mark.parametrize("plant", [IdealLoop, Loop])
def test_the_service_follows_a_start_up_and_a_standby_through_a_restart(plant):
    text = press_text(f"{HOT}, shutdown: {{time: 30 min, power: 4 kW}}", 1.7, 6)
    loop = plant(loop_site(text, "control.every=30 min", prices=[1, 1, 1, 9, 1, 9])).run(1.5 * HOUR)
    loop.restart()
    loop.run(5.5 * HOUR)
    assert loop.did("press", "on")[:2] == [0, 0] and loop.did("press", "standby")[:6] == [0, 0, 0, 1, 0, 2]
    assert not loop.faults() and not [key for key in loop.alarms() if not key.startswith("bias")]
    if plant is IdealLoop:
        assert loop.did("press", "power") == [6, 6, 10, 2, 10, 2, 0]
        assert len(loop.cycles()) <= 15


def test_a_reading_overrules_the_initial_state():
    site = loop_site(press_text("min_run: 4 h, initial: {running: true, for: 1 h}"))
    loop = IdealLoop(site)
    assert loop.run(5 * HOUR).did("press", "on") == [1, 1, 1, 0, 0]
    loop = IdealLoop(site)
    loop.plant.states = {"press": {"on": False}}
    assert not any(message.values["on"] for message in loop.run(2 * HOUR).setpoints())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("startup: {power: 3 kW}", r"press.startup.*power: has no effect without a 'time'"),
        (
            "startup: {time: 1 h, power: 3 t}",
            "'3 t' does not fit; give it in kW, or in kWh for the whole time",
        ),
        ("startup: 2 h", "startup.*: write it with keys, such as {time: 2 h, power: 100 kW}"),
        ("min_run: 3 h, max_run_per_day: 2 h", "max_run_per_day: is less than 'min_run'"),
        ("states: {a: {min_stay: 3 h}}, max_run: 2 h", "max_run: is less than the 'min_stay' of a state"),
        ("startup: {time: 2 d}", "time: must be shorter than control.horizon"),
        ("startup: [{time: 1 h}, {time: 2 h}]", r"startup\[1\]: must be longer than"),
        ("startup: {after: 1 h, time: 1 h}", "after: leave this out of the first start-up"),
        ("startup: {time: 1 h}, start_delay: 1 min", "start_delay: give either this or 'startup'"),
        (
            "shutdown: {time: 1 h, takes: {good: 1 t}}",
            "takes.good: there is no store 'good'; did you mean 'goods'",
        ),
        ("standby: {off: {}}, standby_power: 1 kW", "standby_power: describes the level 'off'"),
        (
            f"{HOT}, initial: {{standby: hoot}}",
            "initial.standby: there is no standby level 'hoot'; did you mean",
        ),
        (
            "initial: {running: true, standby: off}",
            "initial.standby: a machine that runs is at no standby level",
        ),
        ("initial: {running: false, rate: 1 t/h}", "initial.rate: a machine that rests has no rate"),
        ("initial: {rate: 3 t/h}", "initial.rate: is outside its rates"),
        ("initial: {state: a}", "initial.state: has a meaning only with 'states'"),
        ("final: {}", "final: give 'running' or 'standby'"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        press(keys)
