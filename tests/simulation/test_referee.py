"""Each check of the fault run fires on a broken controller, and stays silent on the real one."""

import pytest

from benchmarks.fault_run import FaultRun
from benchmarks.outcomes import Referee
from ehms.assets.process.physics import Process
from ehms.domain.limit import Limit
from ehms.plugin.messages import Setpoint
from ehms.series.clock import HOUR
from ehms.simulation.imperfections import IDEAL
from ehms.simulation.plant import Plant
from tests.sites import MONDAY, tiny_site

OFF, SLOW, FULL = {"on": False, "rate": 0}, {"on": True, "rate": 1}, {"on": True, "rate": 2}
WORKS = """
tariff: {demand: {price: 10 EUR/kW, peak_so_far: 100 kW}}
background: {base: 75 kW}
stores: {flour: {unit: t, unlimited: true}}
processes: {mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 30 kWh/t}}
batteries: {battery: {capacity: 100 kWh, power: 20 kW}}
guard: {shed: [battery, mill]}
"""


class Broken(FaultRun):
    """A controller that sends what `script` gives for the seconds since the start, whatever its plan."""

    def __init__(self, folder, script):
        super().__init__(folder, seed=0, faults_per_day=0)
        self.script, self.began = script, self.plant.time

    def send(self, message):
        return isinstance(message, Setpoint) or super().send(message)

    def _run_plant(self):
        idle = {"mill": OFF, "grinder": OFF, "battery": {"power": 0}}
        for asset, values in (idle | self.script(self.plant.time - self.began)).items():
            self.plant.command(asset, values, self.plant.time + HOUR)
        super()._run_plant()


def kinds(run, hours):
    run.days(hours / 24)
    return {offence.split(" ", 1)[1].split(":")[0] for offence in run.offences}


@pytest.mark.parametrize(
    ("script", "offence"),
    [
        (lambda _: {"mill": FULL, "grinder": FULL, "battery": {"power": 20}}, "the billed peak was passed"),
        (lambda _: {"battery": {"power": -20}}, "a forbidden export went on"),
        (lambda t: {"mill": SLOW if t < 900 else OFF}, "a minimum run was cut short"),
        (lambda t: {"mill": OFF if HOUR + 900 <= t < HOUR + 1800 else SLOW}, "a minimum rest was cut short"),
    ],
)
def test_a_broken_controller_is_caught(tmp_path, script, offence):
    assert kinds(Broken(tmp_path, script), 1.75) == {offence}


def test_a_controller_that_hunts_is_caught(tmp_path):
    run = Broken(tmp_path, lambda _: {"grinder": OFF if run.plant.readings()["grinder", "rate"] else SLOW})
    assert kinds(run, 0.25) == {"too many switchings"}


@pytest.mark.parametrize(("unlisted_kw", "found"), [(0, {"the utility's limit was passed"}), (60, set())])
def test_a_limit_counts_only_as_far_as_it_could_be_held(tmp_path, unlisted_kw, found):
    """The base load is 16 kW, and the battery could give 20."""
    sheds = {"battery": {"power": -20}}
    run = Broken(tmp_path, lambda _: sheds if unlisted_kw else {"grinder": SLOW})
    run.add_load(unlisted_kw, HOUR)
    run.announce(Limit("low", run.now(), run.now() + HOUR, 30))
    assert kinds(run, 0.25) == found


def test_a_trip_is_not_laid_at_the_door_of_the_service(tmp_path):
    run = Broken(tmp_path, lambda t: {"mill": SLOW if t < 900 else OFF})
    run.days(0.25 / 24)
    run.plant.trip("mill", 60)
    assert kinds(run, 0.5) == set()


@pytest.mark.parametrize(("can_slow", "found"), [(True, set()), (False, {"a stop where slowing would do"})])
def test_a_guard_that_stops_where_slowing_would_do_is_caught(tmp_path, monkeypatch, can_slow, found):
    """Only the grinder is shed. It draws 69 kW of 85, can give back 30 by slowing, and 5 are too many."""
    settings = ["guard.shed=[grinder]", "stores.flour.produce=3 t by 2026-10-16T01:00"]
    settings += ["processes.mill.power=0 kWh/t", "batteries.battery.power=0.1 kW"]
    run = FaultRun(tmp_path, 0, faults_per_day=0, settings=settings)
    run.days(0.25 / 24)
    if not can_slow:
        monkeypatch.setattr(Process, "turned_down", lambda _, __, values, *___: (dict(values), 0.0, None))
    run.add_load(30, 900)
    assert kinds(run, 0.1) == found


@pytest.mark.parametrize(("charge", "offences"), [("50 %", 1), ("1 %", 0)])
def test_a_stop_is_needless_only_if_the_battery_can_go_on_giving(charge, offences):
    """Slowed, the mill leaves 105 kW, or 85 kW with the battery."""
    site = tiny_site(WORKS, f"batteries.battery.initial={charge}")
    plant, referee = Plant(site, MONDAY, imperfections=IDEAL), Referee(site, MONDAY)
    plant.command("mill", {"on": True, "rate": 2}, MONDAY + HOUR)
    plant.command("battery", {"power": -20}, MONDAY + HOUR)
    referee.stopped_by_guard("mill", plant.present())
    assert len(referee.offences) == offences


def test_a_load_on_top_of_a_limit_that_is_just_held_is_ticked_as_densely_as_any(tmp_path):
    """A stop waits 20 s for the load to last. A tick a minute later would blame the service for that."""
    settings = ["guard.shed=[grinder]", "stores.flour.produce=3 t by 2026-10-16T01:00"]
    run = FaultRun(tmp_path, 0, faults_per_day=0, settings=[*settings, "processes.mill.power=0 kWh/t"])
    run.announce(Limit("low", run.now(), run.now() + HOUR, 55))
    run.days(0.4 / 24)
    run.add_load(39, 900)
    began = run.plant.time
    while run.plant.readings()["grinder", "on"]:
        run.days(1e-6)
    assert 20 < run.plant.time - began < 60
