"""A load that is only assumed, and that a meter does not show, makes no room under a limit."""

from dataclasses import replace

import pytest
from pytest import approx

from ehms.series.clock import HOUR
from ehms.simulation.imperfections import IDEAL
from tests.control.dispatch.fixed_plans import following
from tests.loop import MINUTE, IdealLoop, loop_site

CARS = """
cars:
  lot: {count: 3, capacity: 100 kWh, power: 4.14 .. 11 kW, present: "00:00 .. 03:00", leaves_with: 90 %}
"""
GARAGE = "circuits.garage={limit: 22 kW, feeds: [lot]}"
IDLE, FULL_POWER = ({f"{car}_power": kw for car in (1, 2, 3)} for kw in (0.0, 11.0))


def with_idle_cars(*settings):
    loop = IdealLoop(loop_site(CARS, "cars.lot.arrives_with=10 %", "control.horizon=1 h", *settings))
    loop.plant.command("lot", IDLE, loop.now + HOUR)
    return loop


def charged_kw(loop):
    return max(sum(setpoint.values.values()) for setpoint in loop.setpoints())


def unlisted_kw(loop, meter):
    return loop.site.assets[meter].unexplained_kw(loop.controller.snapshot())


@pytest.mark.parametrize("limit", [GARAGE, "tariff.connection_limit=22 kW"])
def test_cars_that_are_idle_at_the_start_do_not_overload_the_first_plan(limit):
    loop = with_idle_cars(limit).run(10, tick=2)
    assert charged_kw(loop) == approx(22, abs=0.01)
    assert not any("limit" in text for text in loop.alarms().values())


def test_a_sub_meter_tells_the_sites_meter_that_the_cars_are_idle():
    loop = with_idle_cars(GARAGE, "tariff.connection_limit=65 kW")
    loop.plant.add_load(50, HOUR)
    assert charged_kw(loop.run(10, tick=2)) == approx(15, abs=0.01)


def test_cars_that_charge_at_the_start_are_no_unlisted_load():
    loop = with_idle_cars(GARAGE)
    loop.plant.command("lot", FULL_POWER, loop.now + HOUR)
    assert charged_kw(loop.run(10, tick=2)) == approx(22, abs=0.01)


@pytest.mark.parametrize("meter", ["live", "minute", "counter"])
def test_cars_that_do_not_take_their_setpoints_are_not_learnt_as_generation(meter):
    loop = following(CARS, [{"lot": FULL_POWER}], imperfections=replace(IDEAL, meter=meter))
    loop.plant.command("lot", IDLE, loop.now + HOUR)
    loop.deaf = {"lot"}
    assert unlisted_kw(loop.run(20 * MINUTE, tick=MINUTE), "grid") == approx(0, abs=0.01)


@pytest.mark.parametrize(("offset", "learnt"), [(-30, 0), (-50, -10), (30, 30)])
def test_a_machine_that_draws_less_than_stated_leaves_no_room_in_its_circuit(offset, learnt):
    works = """
    processes: {fan: {power: 40 kW, initial: {running: true}}}
    circuits: {hall: {limit: 90 kW, feeds: fan}}
    """
    loop = following(works, [{"fan": {"on": True, "rate": 1.0}}])
    loop.offsets["hall", "power"] = offset
    assert unlisted_kw(loop.run(2 * MINUTE, tick=10), "hall") == approx(learnt, abs=0.01)
