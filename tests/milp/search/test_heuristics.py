"""Each heuristic by itself, with the solver's branch and bound kept out of it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.generated.plants import Plant
from ehms.domain.limit import Limit
from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.first_solution import FirstSolution
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch, polish
from ehms.milp.search.lns.neighbourhoods import Neighbourhoods
from ehms.milp.search.lns.peaks import lower_peaks, raised_peaks
from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.series.clock import parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import build_site
from ehms.sitefile.document import Document
from tests.milp.cases import UNLIMITED, mill_due, untimed
from tests.planning.random_sites import random_case
from tests.sites import snapshot_of, tiny_site


def search_from(site, prices, **on):
    """An incumbent in which these machines run as given, with no shortfall allowed."""
    formulation = formulate_site(site, snapshot_of(site, prices))
    slacks = np.flatnonzero(sum(formulation.shortfall_weights(site.ranks).values()))
    incumbent = Incumbent(formulation.problem.fixing(slacks, 0 * slacks), Tolerance(0), Deadline(UNLIMITED))
    root = highs.solve(incumbent.problem.relaxed(), Effort(UNLIMITED))
    incumbent.relaxed = root.x
    incumbent.offer("the LP relaxation", None, root.bound)
    values = formulation.columns_of({name: {"on": np.array(steps, float)} for name, steps in on.items()})[0]
    polish(incumbent, np.nan_to_num(values), highs)
    return incumbent, formulation.heuristic(site, highs, {}, 0.0)


def test_lns_moves_each_run_to_a_cheap_hour():
    site = mill_due("2 t per day by 12:00")
    incumbent, heuristic = search_from(site, [5, 5, 1, 5, 5, 5, 5, 5, 5, 2, 5, 5], mill=[1, *[0] * 10, 1])
    assert incumbent.objective == pytest.approx(100)
    LargeNeighbourhoodSearch(incumbent, heuristic.steps, highs).run(incumbent.deadline)
    assert incumbent.objective == pytest.approx(30)


def test_the_steps_around_a_start_and_a_stop_are_freed_first(monkeypatch):
    monkeypatch.setattr(tuning, "SHIFT_STEPS", 0)
    incumbent, heuristic = search_from(
        mill_due("4 t per day by 12:00"), [1] * 12, mill=[0] * 3 + [1] * 4 + [0] * 5
    )
    assert sorted(np.argsort(Neighbourhoods(incumbent, heuristic.steps).shifts())[:4]) == [2, 3, 6, 7]


def test_a_peak_that_is_reached_in_many_steps_is_lowered(monkeypatch):
    monkeypatch.setattr(tuning, "LNS_MOST_SHARE", 0.3)  # no neighbourhood holds all the steps
    monkeypatch.setattr(tuning, "LNS_STALL_SECONDS", UNLIMITED)
    site = tiny_site("""
        tariff: {demand: {price: 100 EUR/kW, peak_so_far: 10 kW}}
        stores: {a: {produce: 12 t per day}, b: {produce: 12 t per day}}
        processes:
          mill_a: {rate: 1 t/h, makes: {a: 1}, power: 10 kW}
          mill_b: {rate: 1 t/h, makes: {b: 1}, power: 10 kW}
        """)
    incumbent, heuristic = search_from(site, [1] * 24, mill_a=[1, 0] * 12, mill_b=[1, 0] * 12)
    assert (
        incumbent.objective == pytest.approx(240 + 1000)
        and len(raised_peaks(incumbent, heuristic.steps)) == 1
    )
    lower_peaks(incumbent, heuristic, 1.0, incumbent.deadline)
    assert incumbent.objective == pytest.approx(240)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 15])
def test_the_first_solution_of_a_generated_plant_is_a_verified_plan(seed):
    site = build_site(Document.parse(json.dumps(Plant(seed).document()), "plant"), Path())
    start, control = parse_time("2026-06-01T00:00", site.zone), site.control
    snapshot = site.snapshot(TimeGrid.covering(start, control.step, control.horizon, site.zone))
    formulation, deadline = formulate_site(site, snapshot).with_priced_stocks(site), Deadline(UNLIMITED)
    heuristic, problem = formulation.heuristic(site, highs, {}, 0.0), formulation.problem
    ranks = [weights for weights in formulation.shortfall_weights(site.ranks).values() if weights.any()]
    x = FirstSolution(
        heuristic, problem, ranks, Incumbent(problem, Tolerance(0.001), deadline), deadline
    ).find()
    verify(site, snapshot, formulation.setpoints(x), formulation.accepted_shortfalls(x))
    at_rest = Incumbent(problem.minimising(sum(ranks)), Tolerance(0), deadline)
    heuristic.rest(at_rest)
    assert sum(ranks) @ x < at_rest.objective / 2


@pytest.mark.parametrize("seed", range(12))
def test_a_site_that_is_searched_as_a_large_one_gets_its_optimum(seed, monkeypatch):
    site, snapshot = random_case(seed)
    whole = make_plan(site, snapshot, untimed(gap=0))
    small = {"SMALL_INTEGERS": 0, "DIVE_MOST_INTEGERS": 0, "PART_INTEGERS": 6, "PART_LEAST_STEPS": 2}
    for name, value in (small | {"PART_LOOKAHEAD_STEPS": (2, 2), "HEAD_START_SECONDS": 0.05}).items():
        monkeypatch.setattr(tuning, name, value)
    parts = make_plan(site, snapshot, untimed(gap=0))
    assert {shortfall.rank for shortfall in parts.shortfalls} == {s.rank for s in whole.shortfalls}
    if not whole.accepted_misses:
        assert parts.objective == pytest.approx(whole.objective, abs=1e-4)


@pytest.mark.parametrize(("limit_kw", "short_t"), [(10, 0), (0, 2)])
def test_an_urgent_plan_that_is_overdue_still_keeps_a_new_limit(limit_kw, short_t, monkeypatch):
    """There is no time for a dive, so it is the construction that counts."""
    for name in ("DUE_SECONDS", "SMALL_INTEGERS", "HEAD_START_SECONDS", "WARM_DIVE_MOST_INTEGERS"):
        monkeypatch.setattr(tuning, name, 0)
    site = tiny_site("""
        stores: {a: {produce: 4 t by 2026-06-01T08:00}, b: {produce: 7 t by 2026-06-01T08:00}}
        processes:
          mill_a: {rate: 1 t/h, makes: {a: 1}, power: 10 kW}
          mill_b: {rate: 1 t/h, makes: {b: 1}, power: 10 kW}
        """)
    snapshot = snapshot_of(site, [1, 1, 1, 2, 3, 4, 5, 6])
    limit = Limit("a", snapshot.grid.start, snapshot.grid.ends[2], limit_kw)
    snapshot = replace(snapshot, limits=(limit,), previous=make_plan(site, snapshot, untimed()).setpoints())
    plan = make_plan(site, snapshot, untimed(improve_for=0, is_urgent=True))
    assert max(step.power_kw for step in plan.steps[:3]) <= limit_kw
    assert sum(shortfall.amount for shortfall in plan.shortfalls) == pytest.approx(short_t)
