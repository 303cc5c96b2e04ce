import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.assets.parts.machines import press_text
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import MONDAY, plan_of, tiny_site, told

RANGE = "rate: 2 .. 6 t/h, power: 1 kWh/t"


def ramped(keys, tonnes=0, hours=6, **options):
    return press_text(keys, tonnes, hours, **options).replace("rate: 1 t/h, power: 10 kW", RANGE)


@pytest.mark.parametrize(
    ("keys", "rates"),
    [
        ("min_run: 0 h", [6, 6, 6, 6, 0]),
        ("ramp: 1 t/h per h", [2, 3, 4, 3, 2]),
        ("ramp: {up: 1 t/h per h}", [2, 3, 4, 5, 0]),
        ("ramp: {down: 2 t/h per h}", [6, 6, 6, 4, 2]),
        ("ramp: {up: 50 %/h}", [3, 6, 6, 6, 0]),
        ("ramp: {up: 1 t/h per h}, initial: {running: true, rate: 4 t/h}", [5, 6, 6, 6, 0]),
        ("ramp: {up: 1 t/h per h}, startup: {time: 1 h}", [2, 2, 3, 4, 0]),
    ],
)
def test_the_rate_changes_no_faster_than_its_ramp(keys, rates):
    # It is paid to consume, as much as it can, until its window closes after five hours.
    plan = plan_of(tiny_site(ramped(f"{keys}, window: '00:00 .. 05:00'")), [-1, -1, -1, -1, 0.001, 1])
    assert told(plan, "press") == pytest.approx([*rates, 0])


def test_it_slows_down_from_its_initial_rate_before_it_stops():
    site = tiny_site(ramped("ramp: 3 t/h per h, initial: {rate: 6 t/h}"), "control.step=30 min")
    assert told(plan_of(site, [1, 1]), "press") == pytest.approx([4.5, 3, 2, 0])


def test_a_full_store_stops_it_at_once_and_the_plan_says_so():
    text = ramped("ramp: 1 t/h per h, initial: {rate: 6 t/h}").replace("{unit: t}", "{capacity: 1 t}")
    plan = plan_of(tiny_site(text), [1, 1])
    assert [(miss.rule, miss.amount) for miss in plan.shortfalls] == [("slows down faster than its ramp", 4)]


def test_a_new_plan_within_a_step_gets_only_what_is_left_of_the_ramp():
    site = tiny_site(ramped("ramp: 1 t/h per h"))
    state = {"on": True, "ramp_state": {"rate": 3.5, "anchor": 3, "anchored": MONDAY}}
    for minutes, first in ((15, 4), (45, 3.75 + site.control.lateness / HOUR)):
        plan = plan_of(site, [-1, -1], MONDAY + minutes * 60, states={"press": state})
        assert told(plan, "press")[:2] == pytest.approx([first, first + 1])


@pytest.mark.parametrize("plant", [IdealLoop, Loop])
def test_the_service_keeps_the_ramp_over_many_plans_and_a_restart(plant):
    text = ramped("ramp: 1 t/h per h, initial: {rate: 3 t/h}")
    loop = plant(loop_site(text, "control.every=20 min", prices=[-9, -9, -9, 1]), noise=0.003).run(1.5 * HOUR)
    loop.restart()
    loop.run(7.5 * HOUR)
    assert loop.did("press", "rate")[-1] == 0 and not loop.faults()
    sent = {message.valid_from // HOUR: message.values["rate"] for message in loop.setpoints()}
    # The imperfect press makes less than it is told, so its first step counts from a lower rate.
    assert list(sent.values()) == pytest.approx(
        [4, 5, 6, 5, 4, 3, 2, 0, 0], abs=0.6 if plant is Loop else 1e-6
    )


def test_the_ramp_counts_from_the_measured_rate():
    loop = IdealLoop(loop_site(ramped("ramp: 1 t/h per h, initial: {rate: 6 t/h}"), prices=[-1]))
    loop.offsets["press", "rate"] = -3.0
    loop.exchange()
    assert loop.setpoints()[0].values["rate"] == pytest.approx(4)


def test_the_executor_does_not_jump_to_the_plan_of_a_machine_that_is_behind():
    site = loop_site(
        ramped("ramp: 1 t/h per h, initial: {rate: 3 t/h}"),
        "control.every=6 h",
        "control.deviation=90 %",
        prices=[-1],
    )
    loop = IdealLoop(site).run(HOUR / 2)
    loop.offsets["press", "rate"] = -2.0
    loop.run(HOUR, tick=600)
    # The plan asks for 5 t/h in the second hour, but the press reports 2 t/h, so it keeps its 4.
    assert len(loop.cycles()) == 1
    assert next(m.values["rate"] for m in loop.setpoints() if m.valid_from >= MONDAY + HOUR) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ramped("ramp: 10 t/h"),
            "ramp: '10 t/h' is not a change of its rate over time, such as '10 t/h per h'",
        ),
        (ramped("ramp: {down: 0 t/h per h}"), "ramp.down: must be more than zero"),
        (press_text("ramp: 1 t/h per h"), "ramp: has a meaning only with a range of rates"),
        (press_text("ramp: 1 t/h per h, states: {a: {}}"), "ramp: has no meaning with 'states'"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        tiny_site(text)


def test_a_converter_has_a_ramp_too():
    text = """
    carriers: {heat: {demand: {daily: {"00:00": 10 kW, "01:00": 50 kW}}, vents: true}}
    converters: {boiler: {makes: {heat: 1}, output: 0 .. 90 kW, ramp: 30 kW per h, initial: {rate: 10 kW}}}
    """
    assert told(plan_of(tiny_site(text), [1, 1]), "boiler") == pytest.approx([20, 50])
