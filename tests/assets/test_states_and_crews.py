import pytest

from ehms.errors import InputError
from ehms.plugin.messages import Reading
from ehms.series.clock import HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import plan_of, tiny_site, told

PRESS = """
shifts: {first: "00:00 .. 01:00", rest: "01:00 .. 24:00"}
crews:
  hands: {people: 5}
stores:
  parts: {produce: 3 t by 2026-06-01T03:00}
processes:
  press:
    makes: {parts: 1}
    states:
      slow: {rate: 1 t/h, power: 10 kW, crew: {hands: 2}}
      fast: {rate: 2 t/h, power: 25 kW, crew: {hands: 4}}
"""


@pytest.mark.parametrize(
    ("setting", "states", "cost"),
    [
        ("crews.hands.people=5", [2, 1, 0], 25 + 20),
        ("crews.hands.people={first: 3, rest: 5}", [1, 2, 0], 10 + 50),
        ("crews.hands.people={first: 1, rest: 4}", [0, 2, 1], 50 + 60),
        ("processes.press.schedule=00:00 .. 03:00", [1, 1, 1], 10 + 20 + 60),
        ("processes.press.window=rest", [0, 2, 1], 50 + 60),
    ],
)
def test_states_crews_and_schedules(setting, states, cost):
    plan = plan_of(tiny_site(PRESS, setting), [1, 2, 6])
    assert (told(plan, "press", "state"), plan.cost) == (states, pytest.approx(cost))


def test_a_crew_is_shared():
    other = "processes.oven={power: 1 kW, crew: {hands: 3}, schedule: first}"
    assert told(plan_of(tiny_site(PRESS, other), [1, 2, 6]), "press", "state") == [1, 2, 0]


def test_missing_people_bring_a_new_plan():
    loop = IdealLoop(loop_site(PRESS, prices=[1, 2, 6])).run(HOUR / 2, tick=HOUR / 4)
    loop.silent.add(("hands", "present"))
    loop.deliver(Reading("hands", "present", 2, loop.now))
    assert loop.cycles()[-1].reasons == ["hands/present has changed"]
    assert [setpoint.values["state"] for setpoint in loop.setpoints()[-2:]] == [2, 0]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("processes.press.window=frist", "there is no shift 'frist'; did you mean 'first'"),
        ("processes.press.states.fast.crew={hands: 6}", "needs 6 people"),
        ("processes.press.states.fast.power=null", "states.fast: the key 'power' is missing"),
    ],
)
def test_mistakes_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        tiny_site(PRESS, setting)
