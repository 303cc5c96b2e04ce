import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.loop import IdealLoop, Loop, loop_site
from tests.sites import expected, plan_of, tiny_site, told

STATES = "states: {nut: {makes: {nut: 1}}, plain: {makes: {plain: 1}}}"
CLEANING = "changeovers: [{from: nut, to: plain, time: 1 h, power: 4 kW, cost: 3 EUR, takes: {water: 2 m3}}]"


def line(keys, nut="1 t by 2026-06-01T01:00", plain="1 t by 2026-06-01T06:00"):
    return f"""
    stores:
      nut: {{produce: {nut}}}
      plain: {{produce: {plain}}}
      water: {{unit: m3, unlimited: true, price: 1 EUR/m3}}
    processes:
      line: {{rate: 1 t/h, power: 10 kW, {STATES}, {keys}}}
    """


def test_a_changeover_takes_its_time_power_cost_and_materials():
    plan = plan_of(tiny_site(line(CLEANING)), [1, 1, 1, 9, 9, 9])
    assert told(plan, "line", "state") == [1, 2, 2, 0, 0, 0]
    assert expected(plan, "line", "changing") == [0, 1, 0, 0, 0, 0]
    assert plan.breakdown == {"changeovers": 3, "materials": 2, "energy": 24}


def test_the_order_that_needs_no_changeover_is_chosen():
    plan = plan_of(tiny_site(line(CLEANING, nut="1 t by 2026-06-01T06:00")), [1, 1, 9, 9, 9, 9])
    assert told(plan, "line", "state")[:2] == [2, 1] and plan.cost == pytest.approx(20)


def test_the_set_up_lasts_through_a_stop():
    assert told(plan_of(tiny_site(line(CLEANING)), [1, 9, 9, 9, 1, 1]), "line", "state") == [1, 0, 0, 0, 2, 2]


def test_a_changeover_follows_the_start_up():
    keys = f"{CLEANING}, startup: {{time: 30 min, power: 2 kW}}, initial: {{state: nut}}"
    plan = plan_of(
        tiny_site(line(keys, nut="0 t by 2026-06-01T01:00", plain="0.5 t by 2026-06-01T02:00")), [1, 1]
    )
    assert expected(plan, "line", "power") == [1 + 2, 2 + 5]


def test_the_first_entry_that_fits_holds():
    keys = "changeovers: [{from: nut, cost: 7 EUR}, {cost: 1 EUR}], initial: {state: plain}"
    assert plan_of(tiny_site(line(keys)), [0] * 6).cost == pytest.approx(1 + 7)


@pytest.mark.parametrize(
    ("keys", "states"), [("min_stay: 0 h", [1, 2, 0, 0]), ("min_stay: 2 h", [1, 1, 2, 2])]
)
def test_it_stays_in_a_state_for_its_least_time(keys, states):
    assert told(plan_of(tiny_site(line(keys)), [1, 1, 2, 2, 9, 9]), "line", "state")[:4] == states


@pytest.mark.parametrize("plant", [IdealLoop, Loop])
def test_a_changeover_survives_new_plans_and_a_restart(plant):
    text = line(CLEANING.replace("1 h", "2 h"), "0.8 t by 2026-06-01T01:00", "0.8 t by 2026-06-01T06:00")
    loop = plant(loop_site(text, "control.every=30 min", prices=[1, 1, 1, 1, 9])).run(1.75 * HOUR)
    loop.restart()
    loop.run(4.25 * HOUR)
    assert loop.did("line", "changing") == [0, 1, 1, 0, 0, 0] and not loop.faults()
    assert loop.judge().bill.costs["changeovers"] == 3


def test_a_changeover_that_a_trip_breaks_off_is_done_again():
    loop = IdealLoop(loop_site(line(CLEANING), prices=[1, 1, 2, 2, 2, 9])).run(1.5 * HOUR)
    loop.plant.trip("line", HOUR / 2)
    loop.run(4.5 * HOUR)
    assert sum(loop.did("line", "changing")) == 1.5 and loop.did("plain", "made")[-1] >= 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            "changeovers: [{from: nuts, time: 1 h}]",
            r"changeovers\[0\].from: there is no state 'nuts'; did you mean",
        ),
        ("changeovers: [{from: nut, to: nut, time: 1 h}]", "a changeover goes from one state to another"),
        ("changeovers: [{time: 1 h}, {from: nut, time: 2 h}]", r"changeovers\[1\]: is never used"),
        ("initial: {state: nuts}", "initial.state: there is no state 'nuts'"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        tiny_site(line(keys))
