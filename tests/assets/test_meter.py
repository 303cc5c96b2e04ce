"""Machines that cannot run on less than some kW can fill a cap only in certain combinations."""

import random

import numpy as np
import pytest

from ehms.assets.meter import combinations
from ehms.domain.limit import Limit
from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from ehms.series.clock import HOUR
from tests.assets.plants import machines
from tests.sites import AMPLE_SECONDS, MONDAY, plan_of, snapshot_of, tiny_site


def cap(kw, hours=1):
    return (Limit("cap", MONDAY, MONDAY + hours * HOUR, kw),)


def test_a_relaxation_does_not_fill_a_cap_with_part_of_a_machine():
    # One machine fits in the cheap hour, so the second tonne costs 120 EUR. With 5/3 machines: 100 + 40.
    site = tiny_site(machines([60, 60, 60], 2))
    formulation = formulate_site(site, snapshot_of(site, [1, 2], limits=cap(100)))
    shortfalls = sum(formulation.shortfall_weights(site.ranks).values())
    relaxed = formulation.problem.relaxed().with_rows(shortfalls[None, :], 0, 0)
    assert relaxed.objective(highs.solve(relaxed, Effort(AMPLE_SECONDS)).x) == pytest.approx(180)


@pytest.mark.parametrize("seed", range(12))
def test_knowing_the_combinations_changes_no_optimum(seed, monkeypatch):
    dice = random.Random(seed)
    kw, prices = [dice.choice([10, 25, 40, 60]) for _ in range(4)], [dice.randint(-1, 5) for _ in range(2)]
    text = machines(kw, dice.randint(1, 6)) + f"background: {{power: {dice.choice([0, 15])} kW}}\n"
    text += dice.choice(["", "control: {priorities: [production, limit, bands]}"])
    site, limits = tiny_site(text), cap(dice.randint(5, sum(kw)), dice.randint(1, 2))
    plan = plan_of(site, prices, limits=limits)
    monkeypatch.setattr(combinations, "_MOST_MACHINES", 1)
    plain = plan_of(site, prices, limits=limits)
    assert plan.cost == pytest.approx(plain.cost)
    assert plan.accepted_misses == pytest.approx(plain.accepted_misses, abs=1e-4)


def test_a_load_that_did_not_come_is_no_generation_afterwards():
    site = tiny_site("background: {base: 15 kW}")
    snapshot = snapshot_of(site, [1, 1, 1], states={"grid": {"recent_kw": 2, "recently_foreseen_kw": 52}})
    snapshot.series["grid"] = {"unexplained": np.array([52.0, 2.0, 1.0])}
    assert site.meter.unexplained_kw(snapshot).tolist() == [2, 1, 1]
