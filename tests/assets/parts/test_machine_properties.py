"""On machines with random rules and random pasts, the formulation and the physics say the same."""

import numpy as np
import pytest

from ehms.plugin.testing import check_kind
from ehms.plugin.testing.formulation_checks import FormulationChecks
from tests.assets.parts.random_machines import choices, random_case, setpoints, site_text
from tests.planning.random_sites import Dice
from tests.plugin.test_our_kinds import FRAME

SORTS = ("plain", "ramp", "states", "batch")


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("sort", SORTS)
def test_both_allow_the_same_setpoints_and_agree_on_their_effects(sort, seed):
    site, snapshot = random_case(seed, sort)
    machine, dice = site.assets["m"], Dice(seed)
    checks = FormulationChecks(site, [machine, site.tariff.limits], np.random.default_rng(seed))
    assert not checks.extreme_plan(snapshot).checks.violations
    for _ in range(0 if sort == "batch" else 6):
        steps = [dice.choice(choices(machine))]
        for _ in range(len(snapshot.grid) - 1):
            steps.append(dice.choice([steps[-1], dice.choice(choices(machine))]))
        checks.judge_alike(snapshot, setpoints(steps))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sort", SORTS)
def test_they_keep_the_contract_of_a_kind(sort, seed):
    check_kind("batches" if sort == "batch" else "processes", FRAME + site_text(Dice(seed), sort), trials=1)
