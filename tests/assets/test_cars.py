import numpy as np
import pytest

from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR
from tests.loop import Loop, loop_site
from tests.sites import expected, plan_of, snapshot_of, tiny_site, told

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
