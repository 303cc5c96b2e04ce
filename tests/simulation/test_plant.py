import pytest

from ehms.series.clock import HOUR
from ehms.simulation.outcome import whole_run
from ehms.simulation.plant import Plant
from ehms.simulation.trace import Trace
from tests.control.mills import MILL, hour
from tests.sites import tiny_site

FULL = {"on": True, "rate": 2}


def test_a_machine_stops_when_its_setpoint_expires():
    plant = Plant(tiny_site(MILL), hour(0), noise=0)
    assert plant.command("mill", FULL, hour(1.5)) is None
    plant.advance(hour(3))
    readings = plant.readings()
    assert (readings["mill", "on"], readings["flour", "made"], readings["grid", "power"]) == (False, 3, 0)


@pytest.mark.parametrize(
    ("asset", "values", "until", "reason"),
    [
        ("mill", FULL, 0, "expired"),
        ("mill", {"on": True}, 1, "on, rate"),
        ("flour", FULL, 1, "another asset"),
    ],
)
def test_a_setpoint_that_does_not_fit_is_refused(asset, values, until, reason):
    plant = Plant(tiny_site(MILL), hour(0))
    assert reason in plant.command(asset, values, hour(until))
    assert not plant.readings()["mill", "on"]


def test_noise_is_seeded_and_bounded():
    def rate(seed):
        plant = Plant(tiny_site(MILL), hour(0), noise=0.01, seed=seed)
        plant.command("mill", {"on": True, "rate": 1.5}, hour(1))
        return plant.readings()["mill", "rate"]

    assert rate(1) == rate(1) != rate(2) == pytest.approx(1.5, rel=0.03)


def test_the_check_of_a_whole_run_sees_a_rule_that_is_broken_across_slices():
    site = tiny_site(MILL, "processes.mill.min_run=2 h")
    plant = Plant(site, hour(0), noise=0)
    plant.command("mill", FULL, hour(1))
    run = whole_run(site, Trace.of(plant.advance(hour(0) + 6 * HOUR)))
    assert [(broken.rule, broken.time) for broken in run.checks.violations] == [
        ("breaks its minimum run", hour(1))
    ]
    assert [shortfall.amount for shortfall in run.checks.shortfalls] == [2]
