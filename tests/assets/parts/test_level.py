import numpy as np
import pytest

from ehms.assets.parts.level import FilteredLevel
from tests.assets.plants import tank
from tests.sites import expected, plan_of


@pytest.mark.parametrize("period", [5, 30, 300])
def test_the_uncertainty_is_three_times_the_true_error(period):
    state, errors, claimed = FilteredLevel(level=50), [], []
    for count, noise in enumerate(np.random.default_rng(0).normal(0, 1, 4000)):
        state = state.after_reading(50 + noise, count * period, 200)
        errors.append(state.level - 50)
        claimed.append(state.uncertainty)
    assert np.mean(claimed[100:]) == pytest.approx(3 * np.std(errors[100:]), rel=0.15)


@pytest.mark.parametrize(("variance", "lowest"), [(0, 2.05), (0.04, 2.6)])
def test_a_plan_keeps_a_noisy_level_further_from_its_minimum(variance, lowest):
    # One step's error is 1 % of 4 + 1 m3. A standard deviation of 0.2 m3 asks for 0.6 m3.
    site = tank("stores.tank.min=2 m3", "stores.tank.final=0 m3")
    plan = plan_of(site, [4, 3, 2, 1], states={"tank": {"level": 4, "variance": variance}}, margin=0.01)
    assert min(expected(plan, "tank")) == pytest.approx(lowest)
