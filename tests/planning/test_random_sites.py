"""The formulation and the physics are written apart, so each can check the other.

Set EHMS_TEST_SEEDS to try more sites.
"""

import os
import random
from copy import deepcopy
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

from ehms.domain.soft_constraint import Rank
from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from ehms.planning.plan import Plan
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from tests.planning.random_sites import random_case
from tests.sites import AMPLE_SECONDS, until_gap

SEEDS = int(os.environ.get("EHMS_TEST_SEEDS", "24"))
CASES = [*product(range(SEEDS), [False]), *product(range(SEEDS // 2), [True]), (28, True)]


def planned(seed, site, snapshot):
    return make_plan(site, snapshot, until_gap(0, ("highs", "scip")[seed % 2]))


def objective_of(formulation, setpoints):
    """What the model makes of given setpoints; infinite if it rules them out."""
    problem = formulation.problem
    known = formulation.columns_of(setpoints)[0]
    columns = np.flatnonzero(~np.isnan(known))
    values = known[columns]
    rows = sp.eye_array(len(problem.cost), format="csr")[columns]
    x = highs.solve(problem.with_rows(rows, values, values), Effort(AMPLE_SECONDS)).x
    return np.inf if x is None else problem.objective(x)


@pytest.mark.parametrize(("seed", "delayed"), CASES)
def test_every_site_gets_a_plan_whose_objective_is_its_bill(seed, delayed):
    site, snapshot = random_case(seed, delayed=delayed)
    plan = planned(seed, site, snapshot)
    stored = Plan.model_validate_json(plan.model_dump_json())
    result = verify(site, snapshot, stored.setpoints(), stored.accepted_misses)
    assert result.bill.total == pytest.approx(plan.cost, abs=1e-5)
    assert not any(named["rate"][named["on"] == 0].any() for named in plan.setpoints().values())
    exact = formulate_site(site, replace(snapshot, margin=0))
    assert objective_of(exact, plan.setpoints()) == pytest.approx(plan.cost, abs=1e-3)


def score(site, result):
    """The weighted shortfall of each rank, and then the bill."""
    missed = dict.fromkeys(site.ranks, 0.0)
    for constraint, amount in result.checks.shortfall_totals.items():
        if constraint.rank in (Rank.CONNECTION, Rank.LIMIT):
            amount += max(
                (
                    shortfall.amount
                    for shortfall in result.checks.shortfalls
                    if shortfall.constraint == constraint
                ),
                default=0,
            )
        missed[constraint.rank] += amount / constraint.scale
    return [*missed.values(), result.bill.total]


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("seed", range(SEEDS // 3))
def test_the_plan_is_the_best_of_all_that_the_physics_allows(seed, delayed):
    site, snapshot = random_case(seed, countable=True, delayed=delayed)

    def simulated(choice):
        setpoints = {
            machine.name: {"on": on, "rate": on * machine.rate.high}
            for machine, on in zip(site.commanded, np.array(choice), strict=True)
        }
        return site.simulate(snapshot, setpoints)

    chosen = planned(seed, site, snapshot).setpoints()
    mine = score(site, simulated([chosen[machine.name]["on"] for machine in site.commanded]))
    choices = product(product((0.0, 1.0), repeat=len(snapshot.grid)), repeat=len(site.commanded))
    rivals = [score(site, result) for result in map(simulated, choices) if not result.checks.violations]
    for place, rank in enumerate(site.ranks):
        tolerance = 0.01 if rank == Rank.OUTLOOK else 0.001
        least = min(rival[place] for rival in rivals)
        assert mine[place] == pytest.approx(least, rel=tolerance, abs=1e-7), rank
        rivals = [rival for rival in rivals if rival[place] <= mine[place] + 1e-9]
    assert mine[-1] == pytest.approx(min(rival[-1] for rival in rivals), abs=1e-4)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("seed", range(SEEDS // 3))
def test_a_corrupted_plan_is_refused(seed, delayed):
    site, snapshot = random_case(seed, delayed=delayed)
    plan, dice = planned(seed, site, snapshot), random.Random(seed)

    def corrupted(**values):
        setpoints, step = deepcopy(plan.setpoints()), dice.randrange(len(plan.steps))
        for name, value in values.items():
            setpoints[machine.name][name][step] = value
        return setpoints

    machine = dice.choice(site.commanded)
    high = machine.rate.high
    for setpoints in (
        corrupted(on=0.5),
        corrupted(on=2),
        corrupted(rate=np.nan),
        corrupted(rate=high * 1.001),
        corrupted(rate=-high / 1000),
        corrupted(on=0, rate=high),
        {name: named for name, named in plan.setpoints().items() if name != machine.name},
        plan.setpoints() | {machine.name: {"on": np.zeros(1 + len(plan.steps)), "rate": np.zeros(0)}},
        plan.setpoints() | {"grid": {"power": np.zeros(len(plan.steps))}},
    ):
        with pytest.raises(VerificationError):
            verify(site, snapshot, setpoints, plan.accepted_misses)

    # A switch that is flipped may still make a lawful plan: the verifier and the model must agree on that.
    formulation = formulate_site(site, replace(snapshot, margin=0))
    any_shortfall = {constraint.key: np.inf for constraint in formulation.soft_constraints}
    any_shortfall |= {soft.key: amount for soft, amount in formulation.model.approximation.conceded.items()}
    for _ in range(8):
        machine, on = dice.choice(site.commanded), dice.choice([0, 1, 1])
        setpoints = corrupted(on=on, rate=on * machine.rate.high)
        try:
            bill = verify(site, snapshot, setpoints, any_shortfall).bill.total
        except VerificationError:
            bill = np.inf
        assert bill == pytest.approx(objective_of(formulation, setpoints), abs=1e-3)
