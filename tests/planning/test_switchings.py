from itertools import groupby

import numpy as np
from pytest import approx

from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.search.switchings import fewer_switchings
from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from tests.sites import AMPLE_SECONDS, plan_of, snapshot_of, tiny_site, told

PUMP = """
stores:
  tank: {capacity: 100 m3, initial: 10 m3, demand: 1 m3/h}
processes:
  pump: {rate: 2 m3/h, makes: {tank: 1}, power: 10 kW}
"""
MILL = """
stores:
  a: {capacity: 4000 t, initial: 2000 t, final: 2000 t, demand: 40 t/h}
  b: {capacity: 4000 t, initial: 2000 t, final: 2000 t, demand: 50 t/h}
processes:
  mill:
    min_run: 3 h
    power: 1 kW
    states: {a: {rate: 95 t/h, makes: {a: 1}}, b: {rate: 120 t/h, makes: {b: 1}}}
"""


def steadied(prices, *settings):
    """The pump runs in every other hour at first."""
    site, alternating = tiny_site(PUMP, *settings), np.arange(1, len(prices) + 1) % 2
    formulation = formulate_site(site, snapshot_of(site, prices))
    ((on,),), problem = formulation.switches, formulation.problem
    slacks = np.concatenate([formulation.columns(slack.variable) for slack in formulation.model.slacks])
    problem = problem.fixing(slacks, np.zeros(len(slacks)))
    x = highs.solve(problem.fixing(on, alternating), Effort(AMPLE_SECONDS)).x
    x = fewer_switchings(problem, x, formulation.switches, np.array(prices), highs, Deadline(AMPLE_SECONDS))
    return x[on].round().tolist()


def test_runs_are_joined_among_equal_prices_only():
    assert steadied([1] * 4 + [2] * 4) == [1, 1, 0, 0, 0, 0, 1, 1]


def test_runs_stay_apart_where_the_store_would_overflow():
    assert steadied([1] * 8, "stores.tank.capacity=11 m3", "stores.tank.min=10 m3") == [1, 0] * 4


def test_a_small_store_gets_shorter_runs():
    on = steadied([1] * 16, "stores.tank={capacity: 5 m3, initial: 2 m3, demand: 1 m3/h}")
    assert 2 < len(list(groupby(on))) <= 8


def test_a_mill_changes_its_product_a_few_times(monkeypatch):
    monkeypatch.setattr(tuning, "SWITCHINGS_SECONDS", AMPLE_SECONDS)
    site = tiny_site(MILL)
    plan = plan_of(site, [1] * 12 + [2] * 36)
    assert len(list(groupby(told(plan, "mill", "state")))) <= 5
    assert plan.cost == approx(12 + 2 * 29)  # 20.2 h for a, and 20 h for b


def test_products_that_draw_the_same_are_grouped_across_prices(monkeypatch):
    monkeypatch.setattr(tuning, "SWITCHINGS_SECONDS", AMPLE_SECONDS)
    plan = plan_of(tiny_site(MILL), [1, 2] * 24)
    products = [state for state in told(plan, "mill", "state") if state]
    assert len(list(groupby(products))) <= 3
