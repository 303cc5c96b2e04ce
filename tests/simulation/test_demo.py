import math
import re

import numpy as np
import pytest

from ehms.cli.demo_view import print_summary, summarise
from ehms.domain.limit import Limit
from ehms.history.store import History
from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from ehms.simulation.broker import embedded_broker
from ehms.simulation.demo import run_demo
from ehms.simulation.outcome import whole_run
from ehms.simulation.trace import Trace
from ehms.site.loading import load_site
from tests.sites import MONDAY, UNTIL_GAP, ehms, ehms_json, set_flags, shared

TINY = """
name: tiny
timezone: UTC
control: {step: 1 h, every: 1 h, horizon: 6 h, stale_after: 2 h, improve_for: 1 d}
drivers:
  mqtt: {host: 127.0.0.1, port: 1, prefix: elsewhere}
tariff:
  currency: EUR
  energy: {unit: EUR/kWh, daily: {"00:00": 3, "03:00": 1}}
stores:
  flour: {produce: 4 t per day by 06:00}
processes:
  mill: {rate: 0.5 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t}
"""


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "site.yaml").write_text(TINY)
    return tmp_path / "site.yaml"


def test_a_tiny_site_saves_what_is_worked_out_by_hand(tiny):
    report = ehms_json("demo", tiny, "--ideal", "--hours", 6, "--speed", "max", *set_flags(*UNTIL_GAP))
    made = report["produced"]["flour"]["amount"]
    assert 4 <= made <= 4.1
    # All of it at 1 EUR/kWh, against all of it at 3.
    assert report["cost"] == pytest.approx(10 * made, rel=0.01)
    assert report["baseline_cost"] == pytest.approx(30 * made, rel=0.01)
    assert report["cycles"] >= 6 and report["setpoints_received"] >= 6 and report["limit"]["kept"]
    assert report["violations"] == report["shortfalls"] == report["alarms"] == []


@pytest.mark.slow
def test_the_baseline_runs_on_the_same_imperfect_plant(tiny):
    settings = set_flags(
        "control.stale_after=2 min", *UNTIL_GAP
    )  # a tick each minute, to learn the bias from
    report = ehms_json("demo", tiny, "--hours", 6, "--speed", "max", *settings)
    made = report["produced"]["flour"]["amount"]
    assert 4 <= made <= 4.3
    # A tonne takes 11.5 kWh / 0.9, and a load of about 0.2 kW is not listed.
    assert report["energy_kwh"] == pytest.approx(made * 11.5 / 0.9 + 1.2, rel=0.01)
    assert report["baseline_energy_kwh"] == pytest.approx(report["energy_kwh"], rel=0.01)
    assert report["cost"] < report["baseline_cost"] / 2
    assert report["violations"] == report["shortfalls"] == [] and report["limit"]["kept"]


def test_a_run_too_short_for_a_limit_claims_none(tiny, capsys):
    with embedded_broker() as port, History.open(":memory:", "tiny") as history:
        site = load_site(
            str(tiny), [f"drivers.mqtt.port={port}", "control.mode=control", "control.stale_after=20 min"]
        )
        result = run_demo(site, history, make_plan, (MONDAY, MONDAY + HOUR), math.inf, lambda _: None)
    print_summary(summarise(site, result))
    printed = capsys.readouterr().out
    assert "none broken" in printed and "Limit" not in printed


def demo_of(path, *settings):
    with embedded_broker() as port, History.open(":memory:", "tiny") as history:
        site = load_site(str(path), [f"drivers.mqtt.port={port}", "control.mode=control", *settings])
        return site, run_demo(site, history, make_plan, (MONDAY, MONDAY + 6 * HOUR), math.inf, lambda _: None)


def test_a_peak_above_the_one_so_far_is_prorated_too(tiny):
    # The baseline runs at 20 kW, and 6 h are a 120th of June.
    report = summarise(*demo_of(tiny, "tariff.demand={price: 12 EUR/kW, peak_so_far: 15 kW}"))
    assert report["baseline_breakdown"]["demand"] == pytest.approx(20 * 12 / 120, rel=0.01)
    assert report["breakdown"]["demand"] == pytest.approx(15 * 12 / 120, rel=0.01)
    assert report["unequal_outputs"] == {}


def test_nothing_is_asked_of_an_idle_plant(tiny):
    assert (
        demo_of(tiny, "stores.flour.produce=0.001 t per day", "processes.mill.rate=0 .. 2 t/h")[1].limit
        is None
    )


def test_a_baseline_that_made_less_is_named(tiny, capsys):
    site, result = demo_of(tiny)
    result.baseline.flows.made["flour"] /= 3
    print_summary(summarise(site, result))
    assert re.search(r"UNEQUAL  the bills are for 4\S* and 1.3\d* t of flour", capsys.readouterr().out)


@pytest.mark.parametrize("arguments", [("demo", "--speed", "0"), ("demo", "--hours", "nan")])
def test_a_bad_option_is_named(arguments):
    done = ehms(*arguments)
    assert done.returncode == 2 and arguments[1] in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_day_of_the_flour_mill_on_real_prices():
    prices = shared("days/ontario_2011-10-12.csv")
    flags = ["--ideal", "--hours=24", "--speed=max", "--no-web", *set_flags("control.gap=2 %", *UNTIL_GAP)]
    report = ehms_json("demo", "flour-mill", "--prices", prices, *flags)
    assert report["cycles"] >= 96 and report["setpoints_received"] >= 5 * 96
    assert 25 <= report["produced"]["flour"]["amount"] <= 25.5
    assert report["violations"] == report["shortfalls"] == []
    assert report["limit"]["peak_kw"] <= report["limit"]["limit_kw"] < report["peak_kw"]
    assert report["cost"] < report["baseline_cost"]


@pytest.mark.parametrize(("rates", "missed"), [([2, 0.5, 0.5], []), ([2, 2, 0.5], [5])])
def test_a_limit_is_judged_on_the_mean_of_a_quarter_hour(tiny, rates, missed):
    site, grid = load_site(tiny), TimeGrid(MONDAY + 300.0 * np.arange(4))
    trace = Trace(grid, {"mill": {"on": np.ones(3), "rate": np.array(rates)}}, site.snapshot(grid).series)
    run = whole_run(site, trace, [Limit("a", MONDAY, MONDAY + HOUR, 10)])
    assert [
        shortfall.amount for shortfall in run.checks.shortfalls if shortfall.constraint.rank == "limit"
    ] == pytest.approx(missed)
