import json
from dataclasses import replace

import pytest

from ehms.series.clock import DAY, HOUR
from ehms.simulation.imperfections import REALISTIC, Imperfections
from ehms.simulation.outcome import whole_run
from ehms.simulation.plant import Plant
from ehms.simulation.trace import Trace
from tests.sites import MONDAY, tiny_site

WORKS = """
stores:
  rock: {capacity: 100 t, initial: 50 t}
  sand: {capacity: 100 t, initial: 10.4 t}
processes:
  mill: {rate: 6 .. 12 t/h, takes: {rock: 1}, makes: {sand: 1}, power: 10 kWh/t}
"""
FULL = {"on": True, "rate": 12}


def running(**flaws):
    plant = Plant(tiny_site(WORKS), MONDAY, noise=0, imperfections=Imperfections(**flaws))
    assert plant.command("mill", FULL, MONDAY + DAY) is None
    return plant


def read(plant, second, *names):
    plant.advance(MONDAY + second)
    return [plant.readings().get(tuple(name.split("/"))) for name in names]


def test_a_machine_starts_late_and_ramps_up():
    plant, names = running(start_delay=45, ramp=30), ("mill/on", "mill/rate", "grid/power")
    assert plant.next_news() == MONDAY + 45
    assert read(plant, 44, *names) == [False, 0, 0]
    assert read(plant, 60, *names) == [True, 6, 60]
    assert plant.next_news() == MONDAY + 75
    assert read(plant, 75, *names) == [True, 12, 120]


@pytest.mark.parametrize(("unstated", "true"), [(0, 40), (30, 40), (45, 45)])
def test_a_stated_start_delay_is_not_added_to_that_of_the_plant(unstated, true):
    site = tiny_site(WORKS, "processes.mill.start_delay=40 s")
    plant = Plant(site, MONDAY, noise=0, imperfections=Imperfections(start_delay=unstated))
    plant.command("mill", FULL, MONDAY + DAY)
    assert plant.next_news() == MONDAY + true
    assert [read(plant, second, "mill/rate") for second in (true - 1, true)] == [[0], [12]]


def test_a_run_is_judged_and_billed_on_what_the_plant_really_did():
    plant = running(start_delay=45, ramp=30, makes_less=0.1, draws_more=0.15, unlisted_kw=5)
    run = whole_run(plant.site, Trace.of(plant.advance(MONDAY + HOUR)))
    hours, outputs = run.grid.hours, run.report.outputs
    assert outputs["mill"]["on"] @ hours == pytest.approx(1 - 45 / HOUR)
    assert outputs["sand"]["level"][-1] == pytest.approx(10.4 + 10.8 * 59 / 60)
    assert outputs["rock"]["level"][-1] == pytest.approx(50 - 10.8 * 59 / 60)
    assert run.meter.bought_kw @ hours == pytest.approx(138 * 59 / 60 + 5)
    assert not run.checks.violations


def test_levels_are_read_in_steps_and_with_noise_that_leaves_the_true_level_alone():
    assert read(running(level_step=0.01), 0, "sand/level") == [10]
    plant, levels = running(level_step=0.01, level_noise=0.01), set()
    for _ in range(50):
        plant.draw_noise()
        levels.add(plant.readings()["sand", "level"])
    assert {9, 10, 11} <= levels <= set(range(7, 14))
    plant.advance(MONDAY + HOUR)
    assert plant.states["sand"]["level"] == pytest.approx(22.4)


def test_a_slow_meter_gives_the_mean_of_each_minute_once():
    plant = running(meter="minute", start_delay=45)
    assert [read(plant, second, "grid/power")[0] for second in (50, 60, 61, 120)] == [None, 30, None, 120]


def test_a_meter_may_be_a_counter_alone():
    plant = running(meter="counter")
    first, power = read(plant, 0, "grid/energy", "grid/power")
    assert power is None
    assert read(plant, 90, "grid/energy") == [first + 2]


def test_an_unlisted_load_comes_and_goes():
    plant = running()
    plant.add_load(25, 30)
    assert plant.next_news() == MONDAY + 30
    assert [read(plant, second, "grid/power")[0] for second in (29, 30)] == [145, 120]


def test_a_tripped_machine_stops_refuses_setpoints_and_waits_for_a_new_one():
    plant = running()
    plant.trip("mill", 600)
    assert plant.command("mill", FULL, MONDAY + DAY) == "tripped"
    assert read(plant, 0, "mill/on") == read(plant, 700, "mill/on") == [False]
    assert plant.command("mill", FULL, MONDAY + DAY) is None


@pytest.mark.parametrize(("on", "rate"), [(None, 8), (True, 12), (False, 0)])
def test_a_machine_in_local_mode_does_what_its_operator_wants(on, rate):
    plant = running()
    plant.command("mill", {"on": True, "rate": 8}, MONDAY + 60)
    plant.take_local("mill", 600, on)
    assert plant.command("mill", FULL, MONDAY + DAY) == "local mode"
    assert read(plant, 599, "mill/rate") == [rate]


def test_a_restored_plant_goes_on_as_the_saved_one_does_and_another_seed_differs():
    def plant(seed):
        flaws = replace(REALISTIC, trips_per_day=20, local_per_day=20, meter="minute")
        return Plant(tiny_site(WORKS), MONDAY, seed=seed, imperfections=flaws)

    def story(plant):
        for _ in range(40):
            refusal = plant.command("mill", FULL, plant.time + HOUR)
            plant.advance(plant.time + 400)
            plant.draw_noise()
            yield refusal, plant.readings()

    first, second = plant(1), plant(2)
    told = list(story(first))
    assert told == list(story(plant(1))) != list(story(second))
    assert {refusal for refusal, _ in told} == {None, "tripped", "local mode"}
    second.restore(json.loads(json.dumps(first.saved())))
    assert list(story(first)) == list(story(second))
