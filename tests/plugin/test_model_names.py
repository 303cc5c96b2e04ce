"""Every variable and row has a name, which tells it from all others when the model is exported."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from ehms.domain.linearisation import Mode
from ehms.planning.formulate import first_linearisation, formulate_site
from ehms.series.grid import TimeGrid
from ehms.site.loading import examples, load_site
from tests.planning.random_sites import random_case
from tests.sites import MONDAY


def example_model(name, margin=0.0, mode=Mode.PIECES):
    site = load_site(name)
    grid = TimeGrid.covering(MONDAY, site.control.step, site.control.horizon, site.zone)
    snapshot = replace(site.snapshot(grid), margin=margin)
    return formulate_site(site, snapshot, replace(first_linearisation(site, snapshot), mode=mode)).model


def repeated(blocks):
    counts = Counter((block.owner, block.name) for block in blocks)
    return [name for name, count in counts.items() if count > 1]


def check_names(model):
    milp, slacks = model.milp, {slack.variable.id for slack in model.slacks}
    for block in (*milp.variables, *milp.rows):
        assert block.owner and isinstance(block.name, str) and all(block.name.split("."))
    assert repeated(milp.rows) == []
    assert repeated(block for block in milp.variables if block.variable.id not in slacks) == []
    for block in milp.rows:
        if block.steps is None:
            assert block.constraint.size in (1, milp.step_count), block.name
        else:
            assert len(block.steps) == block.constraint.size, block.name
            assert (np.isnan(block.steps) | np.isin(block.steps, range(milp.step_count))).all(), block.name


@pytest.mark.parametrize("margin", [0.0, 0.02])
@pytest.mark.parametrize("name", examples())
def test_the_examples_have_unique_names(name, margin):
    check_names(example_model(name, margin))


@pytest.mark.parametrize("mode", [Mode.BOUND, Mode.EXACT])
def test_curves_and_feeders_have_unique_names_in_every_mode(mode):
    check_names(example_model("pump-station", mode=mode))


@pytest.mark.parametrize("seed", range(30))
def test_random_sites_have_unique_names(seed):
    check_names(formulate_site(*random_case(seed)).model)


def test_prefixes_nest_and_end_with_their_block():
    model = formulate_site(*random_case(0)).model
    with model.milp.owned_by("oven"):
        with model.prefixed("bread"), model.prefixed("phase_1"):
            working = model.binary("working")
            model.require("idle", working <= 0)
        model.require("units", working <= 1)
    blocks = [model.milp.variables[-1], *model.milp.rows[-2:]]
    assert [f"{block.owner}.{block.name}" for block in blocks] == [
        "oven.bread.phase_1.working",
        "oven.bread.phase_1.idle",
        "oven.units",
    ]
