"""The ways in which the search saves time must not change what is true of its plans."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.plants import write_plant
from ehms.domain.limit import Limit
from ehms.milp.deadline import Deadline
from ehms.milp.search.regret import dearest_windows
from ehms.milp.search.repair import unaffected
from ehms.milp.solvers import highs
from ehms.planning.coarse import coarse_start
from ehms.planning.formulate import formulate_site
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.symmetry import without_symmetric_swaps
from ehms.series.clock import HOUR
from ehms.site.loading import load_site
from tests.planning.random_sites import random_case
from tests.sites import MONDAY, plan_of, snapshot_of, tiny_site, told

MILL = """
stores: {flour: {produce: 2 t per day by 12:00}}
processes: {mill: {rate: 1 t/h, makes: {flour: 1}, power: 10 kW}}
"""


@pytest.fixture
def in_parts(monkeypatch):
    def split(size):
        monkeypatch.setattr("ehms.milp.search.decomposition._LARGE", 4)
        monkeypatch.setattr("ehms.milp.search.decomposition._PART", size)

    return split


@pytest.mark.parametrize("size", [40, 130], ids=["by hours", "by mills"])
def test_a_plant_planned_in_parts_is_near_its_optimum_and_its_bound_is_true(tmp_path, in_parts, size):
    site = load_site(write_plant(2, tmp_path), ["control.step=1 h"])
    snapshot = snapshot_of(site, np.random.default_rng(0).uniform(-0.01, 0.09, 24), MONDAY + 5 * HOUR)
    assert len(set(formulate_site(site, snapshot).problem.line)) == 3  # two mills, and what they share
    whole = make_plan(site, snapshot, Options(gap=0.01))
    in_parts(size)
    parts = make_plan(site, snapshot, Options(gap=0.02))
    assert (
        parts.shortfalls == []
        and parts.bound <= whole.cost
        and whole.bound <= parts.cost <= 1.04 * whole.cost
    )


@pytest.mark.parametrize("seed", range(8))
def test_any_site_can_be_planned_in_parts(seed, in_parts):
    site, snapshot = random_case(seed)
    whole = make_plan(site, snapshot, Options(gap=0))
    in_parts(10)
    parts = make_plan(site, snapshot, Options(improve_for=0.2, time_limit=20))
    assert parts.verified and {own.rank for own in whole.shortfalls} <= {own.rank for own in parts.shortfalls}
    if not parts.accepted_misses and not whole.accepted_misses:
        assert parts.bound <= whole.cost + 1e-6


def test_only_the_hours_around_a_new_limit_are_freed():
    site = tiny_site(
        MILL.replace("2 t per day by 12:00", "1 t per day by 02:00").replace("10 kW", "10 kW, min_run: 1 h")
    )
    prices = [1, 2, *[3] * 6]
    formulation = formulate_site(
        site, snapshot_of(site, prices, limits=(Limit("a", MONDAY, MONDAY + HOUR, 0),))
    )
    slacks = np.flatnonzero(sum(formulation.shortfall_weights(site.ranks).values()))
    before = formulation.columns_of(plan_of(site, prices).setpoints())
    stays = unaffected(formulation.problem.fixing(slacks, 0 * slacks), *before, highs, 60)
    # The run moves from the first hour to the second, and two more are freed beside them.
    assert (
        stays[formulation.columns(formulation.model.setpoints["mill"]["on"])].tolist()
        == [False] * 4 + [True] * 4
    )


def test_a_gap_that_the_last_search_left_open_is_not_searched_again():
    prices = [1, 2, 3, 4]
    poor = {"mill": {"on": np.array([1.0, 0, 1, 0]), "rate": np.array([1.0, 0, 1, 0])}}
    site = tiny_site(MILL.replace("by 12:00", "by 04:00").replace("10 kW", "10 kW, min_run: 1 h"))
    terminal_targets = snapshot_of(site, prices).terminal_targets
    assert plan_of(site, prices, previous=poor, terminal_targets=terminal_targets.but(open_gap=11)).cost == 40
    assert plan_of(site, prices, previous=poor, terminal_targets=terminal_targets.but(open_gap=9)).cost == 30


def test_twins_do_not_take_turns():
    pump = "{rate: 1 t/h, power: 1 kW, min_rest: 1 h}"
    site = tiny_site(f"processes: {{a: {pump}, b: {pump}, c: {pump.replace('1 kW', '2 kW')}}}")
    turns = {"a": [1, 0, 0, 1], "b": [0, 1, 0, 0], "c": [0, 0, 1, 0]}
    setpoints = {name: {"on": np.array(on, float), "rate": np.array(on, float)} for name, on in turns.items()}
    calm = without_symmetric_swaps(site, snapshot_of(site, [1] * 4), setpoints)
    assert {name: own["rate"].tolist() for name, own in calm.items()} == {
        "a": [1, 1, 0, 0],
        "b": [0, 0, 0, 1],
        "c": turns["c"],
    }


def test_an_hourly_plan_is_the_start_of_a_hard_one(monkeypatch):
    site = tiny_site(
        MILL.replace("12:00", "04:00").replace("10 kW", "10 kW, min_run: 1 h"), "control.step=15 min"
    )
    snapshot = snapshot_of(site, [3, 1, 4, 2])
    arguments = (site, snapshot, formulate_site(site, snapshot).problem, highs, Deadline(60))
    assert coarse_start(*arguments) == {}
    monkeypatch.setattr("ehms.planning.coarse._HARD", 4)
    assert coarse_start(*arguments)["mill"]["on"].tolist() == [0] * 4 + [1] * 4 + [0] * 4 + [1] * 4
    assert told(make_plan(site, snapshot, Options(gap=0)), "mill")[::4] == [0, 1, 0, 1]


@pytest.mark.parametrize("arguments", [["--help"], ["check", "pump-station"]])
def test_help_and_check_load_no_solver(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ehms", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"cvxpy", "highspy", "pyscipopt"}


def test_the_dearest_hours_are_planned_again_first():
    losses, steps = np.zeros(21), np.append(np.arange(20.0), np.nan)
    losses[[0, 9, 10, 16, 20]] = 2, 5, -4, 0.5, 99
    assert list(dearest_windows(losses, steps, 1)) == [(7, 11), (0, 2)]
