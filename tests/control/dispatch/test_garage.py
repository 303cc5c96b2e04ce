"""Cars and a mill behind nested circuits, with real plans and a gateway that reports little but meters."""

from itertools import pairwise

import pytest

from ehms.errors import NoResultError
from ehms.series.clock import HOUR
from tests.control.dispatch.test_circuits import carried
from tests.loop import IdealLoop, loop_site
from tests.sites import snapshot_of, tiny_site

WORKS = """
stores: {flour: {unit: t, produce: 200 t per day by 01:00}}
processes: {mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 50 kWh/t}}
cars:
  lot:
    {count: 3, capacity: 100 kWh, power: 4.14 .. 11 kW, present: "00:00 .. 03:00", arrives_with: 10 %,
     leaves_with: 90 %}
circuits:
  hall: {limit: 150 kW, feeds: [mill, garage]}
  garage: {limit: 30 kW, feeds: [lot]}
guard: {shed: [lot, mill], hold: 20 s}
"""


def works(*changes):
    settings = ["step=5 min", "every=5 min", "horizon=1 h", "margin=2 %"]
    loop = IdealLoop(loop_site(WORKS, *(f"control.{setting}" for setting in settings), *changes))
    heard = {("mill", "on"), *((meter, "power") for meter in ("grid", "hall", "garage"))}
    loop.silent = loop.plant.readings().keys() - heard
    return loop.run(15, tick=1)


def charging(loop):
    """The cars that each of the fleet's setpoints has switched on."""
    return [{car for car, kw in s.values.items() if kw} for s in loop.setpoints() if s.asset == "lot"]


@pytest.fixture(scope="module")
def overloaded():
    """Unlisted loads come at 15, 40 and 90 s, and all go at 125 s."""
    loop = works()
    for kw, circuit, seconds in ((20, "garage", 25), (60, "hall", 50), (80, "hall", 55)):
        loop.plant.add_load(kw, loop.start + 125 - loop.now, circuit)
        loop.run(seconds, tick=1)
    return loop


def test_a_second_overload_is_cut_as_soon_as_the_first(overloaded):
    assert carried(overloaded, "garage")[30:].max() <= 30
    assert carried(overloaded, "hall")[55:90].max() <= 150


def test_no_car_is_started_by_a_fresh_plan_or_a_restore_only_to_pause_another_or_itself(overloaded):
    assert "lot" not in overloaded.controller.executor.guard.cuts
    assert all(after <= before for before, after in pairwise(charging(overloaded)))


def test_cars_are_restored_even_if_no_fresh_plan_comes():
    def broken(*_):
        raise NoResultError("the solver hangs")

    loop = works("circuits.garage.limit=45 kW", "circuits.hall.limit=200 kW")
    loop.planner = broken
    loop.plant.add_load(20, 20, "garage")
    kw = carried(loop.run(80, tick=2), "lot")
    assert kw[[0, 34, -1]] == pytest.approx([33, 24.3, 33], abs=0.1)


@pytest.mark.parametrize(("hours", "kept"), [(3, [5, 0, 0]), (2, [0, 5, 0])])
def test_a_car_keeps_its_turn_unless_another_is_more_urgent(hours, kept):
    site = tiny_site(WORKS)
    start, fleet = snapshot_of(site, [1]).grid.start, site.assets["lot"]
    parked = {"1": (10, 90, start + 3 * HOUR), "2": (10, 90, start + hours * HOUR)}
    snapshot = site.at_moment(start, {"lot": {"parked": parked, "met_until": start + 1}})
    planned, in_force = (dict(zip(fleet.keys, kw, strict=True)) for kw in ([0, 5, 0], [6, 0, 0]))
    assert list(fleet.without_swaps(snapshot, planned, in_force).values()) == kept
