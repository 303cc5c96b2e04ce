import pytest

from ehms.errors import InputError
from ehms.plugin.testing import check_kind
from ehms.series.clock import HOUR
from tests.sites import MONDAY, expected, plan_of, tiny_site, told

# 2 t/h at 20 kW, however it is described.
MACHINES = {
    "linear": "rate: 2 t/h, power: 4 kW + 8 kWh/t",
    "curve": "rate: 1 .. 2 t/h, power: {points: [[1, 19], [2, 20]]}",
    "states": "rate: 2 t/h, states: {full: {power: 20 kW}, idle: {rate: 0.1 t/h, power: 19 kW}}",
}


def text(tonnes, keys, machine="linear"):
    return f"""
stores:
  flour: {{produce: {tonnes} t by 2026-06-01T04:00}}
processes:
  mill: {{makes: {{flour: 1}}, {MACHINES[machine]}, {keys}}}
"""


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize(
    ("delay", "tonnes", "on", "kw"),
    [
        ("0 s", 2, [0, 0, 1, 0], [0, 0, 20, 0]),
        ("15 min", 3.5, [0, 1, 1, 0], [0, 15, 20, 0]),
        ("1 h", 2, [0, 1, 1, 0], [0, 0, 20, 0]),
        ("90 min", 3, [1, 1, 1, 0], [0, 10, 20, 0]),
    ],
)
def test_it_makes_and_draws_nothing_until_it_runs(machine, delay, tonnes, on, kw):
    plan = plan_of(tiny_site(text(tonnes, f"start_delay: {delay}", machine)), [9, 2, 1, 9])
    assert told(plan, "mill", "on")[:3] == on[:3]
    assert expected(plan, "mill", "power") == pytest.approx(kw, abs=1e-4)
    assert plan.shortfalls == []


def test_it_draws_its_standby_power_while_it_starts():
    plan = plan_of(tiny_site(text(1, "start_delay: 30 min, standby_power: 2 kW")), [1, 9, 9, 9])
    assert expected(plan, "mill", "power") == pytest.approx([11, 2, 2, 2])


def test_its_minimum_run_counts_from_when_it_runs():
    plan = plan_of(tiny_site(text(1, "start_delay: 30 min, min_run: 1 h")), [1, 2, 9, 9])
    assert told(plan, "mill", "on") == [1, 1, 0, 0]


def test_a_start_from_before_the_plan_goes_on():
    site = tiny_site(text(0.1, "start_delay: 90 min, min_run: 1 h"))
    states = {"mill": {"on": True, "starting": True, "since": MONDAY - HOUR}}
    plan = plan_of(site, [1, 1, 1, 1], states=states)
    assert expected(plan, "mill", "power") == pytest.approx([10, 20, 0, 0])


def test_its_crew_is_needed_while_it_starts():
    """Each mill runs for half of the hour, but the one miller cannot start both."""
    mill = "{rate: 2 t/h, makes: {flour: 1}, power: 1 kW, start_delay: 30 min, crew: {millers: 1}}"
    site = tiny_site(f"""
    stores:
      flour: {{produce: 2 t by 2026-06-01T01:00}}
    processes: {{mill: {mill}, spare: {mill}}}
    crews:
      millers: {{people: 1}}
    """)
    assert plan_of(site, [1]).shortfalls


def test_a_delay_as_long_as_the_horizon_is_refused():
    with pytest.raises(InputError, match=r"processes.mill.start_delay: must be shorter than control.horizon"):
        tiny_site(text(1, "start_delay: 45 h"))


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("delay", ["20 min", "100 min"])
def test_it_keeps_the_contract(machine, delay, tmp_path):
    head = "name: t\ntimezone: UTC\ncontrol: {step: 1 h, horizon: 6 h}\n"
    head += "tariff: {currency: EUR, energy: 1 EUR/kWh}"
    (tmp_path / "site.yaml").write_text(head + text(3, f"start_delay: {delay}, min_run: 1 h", machine))
    check_kind("processes", tmp_path / "site.yaml")


def test_a_start_in_the_second_in_which_a_plan_begins_loses_no_output():
    starting = {"mill": {"on": True, "starting": True, "since": MONDAY + 0.7}}
    plan = plan_of(tiny_site(text(2, "min_run: 1 h")), [1, 9, 9, 9], states=starting)
    assert told(plan, "mill", "on") == [1, 0, 0, 0] and plan.shortfalls == []
