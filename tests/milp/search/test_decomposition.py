"""Solving in parts saves time, and must not change what is true of a plan."""

import numpy as np
import pytest

from benchmarks.mills import write_plant
from ehms.milp.search import tuning
from ehms.planning.formulate import formulate_site
from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR
from ehms.site.loading import load_site
from tests.milp.cases import UNLIMITED, untimed
from tests.planning.random_sites import random_case
from tests.sites import MONDAY, snapshot_of


@pytest.fixture
def in_parts(monkeypatch):
    def split(size):
        monkeypatch.setattr(tuning, "DECOMPOSE_ABOVE_INTEGERS", 4)
        monkeypatch.setattr(tuning, "PART_INTEGERS", size)
        monkeypatch.setattr(tuning, "UNDECOMPOSED_SECONDS", UNLIMITED)

    return split


@pytest.mark.parametrize("size", [40, 130], ids=["by hours", "by mills"])
def test_a_plant_planned_in_parts_is_near_its_optimum_and_its_bound_is_true(tmp_path, in_parts, size):
    site = load_site(write_plant(2, tmp_path), ["control.step=1 h"])
    snapshot = snapshot_of(site, np.random.default_rng(0).uniform(-0.01, 0.09, 24), MONDAY + 5 * HOUR)
    assert len(set(formulate_site(site, snapshot).problem.line)) == 3  # two mills, and what they share
    whole = make_plan(site, snapshot, untimed(gap=0.01))
    in_parts(size)
    parts = make_plan(site, snapshot, untimed(gap=0.02))
    assert parts.shortfalls == []
    assert parts.bound <= whole.cost
    assert whole.bound <= parts.cost <= 1.04 * whole.cost


@pytest.mark.parametrize("seed", range(8))
def test_any_site_can_be_planned_in_parts(seed, in_parts):
    site, snapshot = random_case(seed)
    whole = make_plan(site, snapshot, untimed(gap=0))
    in_parts(10)
    parts = make_plan(site, snapshot, untimed())
    assert parts.verified
    assert {shortfall.rank for shortfall in whole.shortfalls} <= {
        shortfall.rank for shortfall in parts.shortfalls
    }
    if not parts.accepted_misses and not whole.accepted_misses:
        assert parts.bound <= whole.cost + 1e-6
