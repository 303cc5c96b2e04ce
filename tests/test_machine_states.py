"""The published optima of a machine with standby states, reached through an ordinary site file."""

import json

import numpy as np
import pytest

from benchmarks.machine_states import solve
from ehms.milp.deadline import Deadline
from ehms.milp.search.branch_and_bound import decompose
from ehms.milp.search.incumbent import Incumbent, Tolerance
from ehms.milp.solvers import highs
from ehms.planning.formulate import formulate_site
from tests.assets.parts.test_phases import OVEN
from tests.sites import AMPLE_SECONDS, shared, snapshot_of, tiny_site


@pytest.mark.slow
@pytest.mark.parametrize("name", ["medium_nosby_6", "medium_twosby_0", "medium_twosby_4"])
def test_the_published_optimum_is_reached(name, tmp_path):
    instance = json.loads(shared(f"machine_states/{name}.json").read_text())
    optimum = instance.pop("optimum")
    result = solve(instance, tmp_path, AMPLE_SECONDS)
    assert optimum <= result["cost"] <= 1.001 * optimum and result["jobs"] == len(instance["jobs"])


def test_a_tiny_instance_costs_what_is_worked_out_by_hand(tmp_path):
    instance = {
        "jobs": [2], "prices": [7, 1, 2, 3, 4, 9, 5], "OnPowerConsumption": 4, "IdlePowerConsumption": 3,
        "OffPowerConsumption": [1], "OffOnTime": [1], "OffOnPowerConsumption": [5],
        "OnOffTime": [1], "OnOffPowerConsumption": [2],
    }  # fmt: skip
    # Off, the start, the job's two intervals, the stop, and off twice.
    assert solve(instance, tmp_path, AMPLE_SECONDS)["cost"] == 7 + 5 + 4 * (2 + 3) + 2 * 4 + 9 + 5


def test_decomposition_alone_finds_and_proves_the_optimum():
    site = tiny_site(OVEN)
    formulation = formulate_site(site, snapshot_of(site, [1, 1, 3, 1, 9, 9, 9, 9]))
    slacks = np.concatenate([formulation.columns(slack.variable) for slack in formulation.model.slacks])
    problem, deadline = formulation.problem.fixing(slacks, np.zeros(len(slacks))), Deadline(AMPLE_SECONDS)
    incumbent = Incumbent(problem, Tolerance(1e-6), deadline)
    decompose(incumbent, highs, deadline)
    assert incumbent.objective == pytest.approx(8 + 10 + 9 + 10) and incumbent.is_proven
