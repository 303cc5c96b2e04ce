import numpy as np
import pytest

from ehms.errors import InputError
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.testing import check_kind
from ehms.series.clock import HOUR
from tests.loop import MINUTE, IdealLoop, Loop, loop_site
from tests.sites import MONDAY, expected, plan_of, snapshot_of, tiny_site, told

CARS = """
background: {load: 100 kW}
cars:
  lot: {count: 1, present: "00:00 .. 04:00", capacity: 40 kWh, power: 10 kW,
        arrives_with: 20 kWh, leaves_with: 50 %}
"""
V2G = "cars.lot.feeds_back=true"


def test_a_car_that_cannot_be_filled_gets_the_most_possible():
    keys = ["present=00:00 .. 02:00", "power=7 kW", "arrives_with=4 kWh", "leaves_with=30 kWh"]
    plan = plan_of(tiny_site(CARS, *(f"cars.lot.{key}" for key in keys)), [9, 9, 1])
    assert told(plan, "lot", "1_power") == pytest.approx([7, 7, 0])
    assert [(s.amount, s.unit) for s in plan.shortfalls] == [(12, "kWh")]


@pytest.mark.parametrize(
    ("settings", "kw"),
    [
        ([], [0, 0, 0, 0]),
        ([V2G], [10, -10, 10, -10]),
        ([V2G, "cars.lot.switches=1"], [10, 0, 0, -10]),
        ([V2G, "cars.lot.wear_cost=5 EUR/kWh"], [10, 0, 0, -10]),
    ],
)
def test_feeding_back(settings, kw):
    prices = [1, 5, 5 if "switches" in str(settings) else 2, 6.5]
    assert told(plan_of(tiny_site(CARS, *settings), prices), "lot", "1_power") == kw


def test_like_cars_are_planned_together_and_each_gets_its_own_setpoint():
    site = tiny_site(CARS, "cars.lot.count=40", "cars.lot.arrives_with=[5 kWh, 15 kWh]")
    plan = plan_of(site, [1, 2, 3, 4])
    assert [told(plan, "lot", f"{car}_power") for car in (39, 40)] == [[10, 5, 0, 0], [5, 0, 0, 0]]
    assert expected(plan, "lot", "power") == [300, 100, 0, 0]


def test_the_verifier_checks_car_by_car():
    site = tiny_site(CARS, "cars.lot.count=2", "cars.lot.arrives_with=15 kWh")
    same_sum = {"lot": {"1_power": np.array([10.0, 0, 0, 0]), "2_power": np.zeros(4)}}
    with pytest.raises(VerificationError, match="short of the charge due"):
        verify(site, snapshot_of(site, [1] * 4), same_sum, {})


def test_a_full_car_invents_no_consumption():
    keys = ["arrives_with=100 %", "leaves_with=100 %", "charge_efficiency=50 %", "present=00:00 .. 01:00"]
    assert plan_of(tiny_site(CARS, V2G, *(f"cars.lot.{key}" for key in keys)), [-1]).cost == -100


def test_a_car_that_is_reported_live_leaves_charged():
    loop = Loop(loop_site(CARS, "cars.lot.present=null", prices=[1, 4, 2, 3, 1])).run(HOUR)
    loop.notify("cars/lot", {"car": "1", "soc": 25, "leaves_with": 60, "departure": "2026-06-01T04:00Z"})
    loop.run(4 * HOUR)
    kw = [result.loads.power["lot"] @ result.grid.hours for result in loop.slices]
    assert kw == pytest.approx([0, 0, 10, 4, 0])


def test_an_expected_car_that_does_not_come_is_not_counted_on():
    loop = Loop(loop_site(CARS, V2G, prices=[9, 1, 2, 3]))
    loop.offsets["lot", "1_plugged"] = -1
    loop.run(HOUR)
    assert loop.setpoints()[-1].values == {"1_power": 0}


LEAST = "cars.lot.power=4 .. 10 kW"


def with_least_power(*keys, settings=()):
    return tiny_site(CARS, LEAST, *(f"cars.lot.{key}" for key in keys), *settings)


@pytest.mark.parametrize(
    ("due", "kw"), [("21 kWh", [4, 0, 0, 0]), ("25 kWh", [5, 0, 0, 0]), ("32 kWh", [8, 4, 0, 0])]
)
def test_a_car_draws_nothing_or_at_least_the_least_power(due, kw):
    assert told(plan_of(with_least_power(f"leaves_with={due}"), [1, 2, 3, 4]), "lot", "1_power") == kw


@pytest.mark.parametrize(
    ("keys", "kw"), [([], 0), (["discharge_power=7 kW"], 0), (["discharge_power=1 .. 7 kW"], -2)]
)
def test_the_least_power_holds_for_feeding_back(keys, kw):
    site = with_least_power("feeds_back=true", "arrives_with=22 kWh", "present=00:00 .. 01:00", *keys)
    assert told(plan_of(site, [1]), "lot", "1_power") == [kw]


def test_the_last_kwh_is_sent_as_the_least_power_and_billed_as_what_fits():
    plan = plan_of(with_least_power("arrives_with=39 kWh", "leaves_with=100 %"), [2, 1, 3, 4])
    assert told(plan, "lot", "1_power") == [0, 4, 0, 0]
    assert expected(plan, "lot", "power") == pytest.approx([0, 1, 0, 0])
    assert not plan.shortfalls


def test_cars_that_top_up_count_in_full_against_the_connection_limit():
    keys = ["count=3", "arrives_with=39 kWh", "leaves_with=100 %"]
    plan = plan_of(with_least_power(*keys, settings=["tariff.connection_limit=109 kW"]), [1, 2, 3, 4])
    assert expected(plan, "lot", "power") == pytest.approx([2, 1, 0, 0])


def test_like_cars_take_turns_under_a_limit():
    site = with_least_power("count=4", "leaves_with=25 kWh", settings=["tariff.connection_limit=105 kW"])
    plan = plan_of(site, [1, 2, 3, 4])
    assert sorted(told(plan, "lot", f"{car}_power") for car in (1, 2, 3, 4)) == (5 * np.eye(4))[::-1].tolist()


def test_a_large_fleet_takes_turns_in_groups():
    site = with_least_power("count=64", "leaves_with=24 kWh", settings=["tariff.connection_limit=230 kW"])
    plan = plan_of(site, [1, 2, 3, 4])
    assert expected(plan, "lot", "power") == pytest.approx([128, 128, 0, 0])
    assert plan.bound <= plan.cost and not plan.shortfalls


@pytest.mark.parametrize(
    ("brought", "kw", "fault"),
    [("20 kWh", 3.0, "below its charger's least power"), ("39 kWh", 5.0, "is away, full or empty")],
)
def test_the_verifier_knows_the_least_power(brought, kw, fault):
    site = with_least_power(f"arrives_with={brought}", "leaves_with=100 %")
    with pytest.raises(VerificationError, match=fault):
        verify(site, snapshot_of(site, [1]), {"lot": {"1_power": np.array([kw])}}, {})


@pytest.mark.parametrize(
    ("less", "kw"), [(0, [10, 10, 10]), (9, [7, 7, 7]), (20, [5, 0, 5]), (23, [0, 0, 7]), (27, [0, 0, 0])]
)
def test_cars_are_slowed_and_then_those_with_time_to_spare_pause(less, kw):
    site = with_least_power("count=3", "arrives_with=[10 kWh, 15 kWh, 5 kWh]")
    fleet = site.assets["lot"]
    values, saved, _ = fleet.turned_down(site.at_moment(MONDAY, {}), dict.fromkeys(fleet.keys, 10.0), less, 0)
    assert (list(values.values()), saved) == (kw, pytest.approx(30 - sum(kw)))


def test_the_guard_turns_cars_down_to_no_less_than_the_least_power():
    keys = ["cars.lot.count=3", "cars.lot.leaves_with=100 %", "guard.shed=[lot]"]
    loop = IdealLoop(loop_site(CARS, LEAST, *keys, "tariff.connection_limit=135 kW", prices=[1, 2, 3, 4]))
    loop.run(10, tick=1).plant.add_load(23, HOUR)
    loop.planner = lambda *_: loop.controller.plan
    loop.run(MINUTE, tick=1)
    paused, *charging = sorted(loop.setpoints()[-1].values.values())
    assert paused == 0 and 8 <= sum(charging) <= 12
    assert all(kw == 0 or kw >= 4 for sent in loop.setpoints() for kw in sent.values.values())


def test_a_call_for_reserve_slows_the_cars_and_then_pauses_one():
    keys = ["cars.lot.count=2", "cars.lot.arrives_with=0 kWh", "cars.lot.leaves_with=100 %"]
    reserve = "reserve={price: 0.5 EUR/kW/h, block: 1 h, commit: 1 h}"
    loop = IdealLoop(loop_site(CARS, LEAST, *keys, reserve)).run(70 * MINUTE, tick=10 * MINUTE)
    before = len(loop.setpoints())
    loop.notify("reserve/call", {"id": "c", "kw": 14, "end": "2026-06-01T01:30Z"})
    first = next(sent for sent in loop.setpoints()[before:] if sent.asset == "lot")
    assert sorted(first.values.values()) == [0, 6]


def test_cars_with_a_least_power_leave_full_across_new_plans_and_a_restart():
    keys = ["cars.lot.count=2", "cars.lot.arrives_with=[27 kWh, 38.5 kWh]", "cars.lot.leaves_with=100 %"]
    loop = IdealLoop(loop_site(CARS, LEAST, *keys, prices=[2, 1, 3, 4])).run(1.5 * HOUR)
    loop.restart()
    assert loop.run(3 * HOUR).faults() == []
    assert sum(result.loads.power["lot"] @ result.grid.hours for result in loop.slices) == pytest.approx(14.5)


def test_a_least_power_keeps_the_contract_of_a_kind():
    site = """
    name: trial
    timezone: UTC
    control: {step: 1 h, horizon: 5 h}
    tariff: {currency: EUR, energy: 0.1 EUR/kWh, export: {price: 0.02 EUR/kWh}}
    cars:
      yard: {count: 2, capacity: 40 kWh, power: 4.14 .. 11 kW, arrives_with: [60 %, 95 %], leaves_with: 100 %,
             present: "01:00 .. 04:00", feeds_back: true, charge_efficiency: 90 %}
    """
    check_kind("cars", site, messages={"cars/yard": {"car": "1", "soc": 20}}, trials=2)


@pytest.mark.parametrize(
    ("power", "fault"), [("11 .. 4 kW", "from low to high"), ("0 kW", "more than zero"), ("6 .. 16 A", "kW")]
)
def test_a_wrong_power_is_refused_at_its_key(power, fault):
    with pytest.raises(InputError, match=rf"cars\.lot\.power.*{fault}"):
        tiny_site(CARS, f"cars.lot.power={power}")
