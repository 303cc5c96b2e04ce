"""Flows that no plan can prevent spill from a full store, and go unserved by an empty one."""

import numpy as np
import pytest

from ehms.assets.process.formulation import formulate_process
from ehms.assets.process.physics import Process
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.model import formulate
from tests.sites import expected, plan_of, snapshot_of, tiny_site


class Dripping(Process):
    """Besides what it is told to, it puts 1 an hour into each store that it makes, and takes 1 likewise."""

    __module__ = Process.__module__

    def simulate(self, result):
        super().simulate(result)
        for store in self.makes:
            result.flows.made[store] += 1
            result.flows.unstoppable_in[store] += 1
        for store in self.takes:
            result.flows.taken[store] += 1
            result.flows.unstoppable_out[store] += 1


@formulate.register
def _(process: Dripping, model):
    formulate_process(process, model)
    ones = np.ones(len(model.grid))
    for store in process.makes:
        model.flows.made[store].append(ones)
        model.flows.unstoppable_in[store].append(ones)
    for store in process.takes:
        model.flows.taken[store].append(ones)
        model.flows.unstoppable_out[store].append(ones)


def dripping(store, verb):
    site = tiny_site(f"""
        stores: {{tank: {store}}}
        processes: {{pump: {{rate: 0 .. 4 m3/h, power: 1 kWh/m3, {verb}: {{tank: 1}}}}}}
    """)
    site.assets["pump"].__class__ = Dripping
    return site


def shortfalls(plan):
    return [(each.rule, each.amount, each.start[11:16], each.end[11:16]) for each in plan.shortfalls]


@pytest.mark.parametrize(
    ("store", "verb", "levels", "shortfall"),
    [
        ("{capacity: 2 m3}", "makes", [1, 2, 2, 2], ("inflow spills", 1, "02:00", "04:00")),
        ("{initial: 2 m3}", "takes", [1, 0, 0, 0], ("need of its machines not served", 1, "02:00", "04:00")),
        (
            "{initial: 2 m3, demand: 1 m3/h}",
            "takes",
            [0, 0, 0, 0],
            ("outside demand not served", 2, "01:00", "04:00"),
        ),
    ],
)
def test_it_is_a_shortfall_only_once_the_store_is_full_or_empty(store, verb, levels, shortfall):
    plan = plan_of(dripping(store, verb), [1, 1, 1, 1])
    assert (expected(plan, "tank"), shortfalls(plan)) == (pytest.approx(levels), [shortfall])


def test_nothing_is_spilt_early_to_stay_in_the_band():
    plan = plan_of(dripping("{capacity: 3 m3, max: 0.5 m3}", "makes"), [1, 1, 1, 1])
    assert expected(plan, "tank") == pytest.approx([1, 2, 3, 3])


@pytest.mark.parametrize(("verb", "rule"), [("makes", "piles up"), ("takes", "is short")])
def test_no_more_than_the_unstoppable_part_is_excused(verb, rule):
    site = dripping("{unit: m3, storable: false}", verb)
    plan = plan_of(site, [1, 1])
    assert [(each.amount, each.unit) for each in plan.shortfalls] == [(1, "m3/h")]
    running = {"pump": {"on": np.ones(2), "rate": np.ones(2)}}
    with pytest.raises(VerificationError, match=rule):
        verify(site, snapshot_of(site, [1, 1]), running, {})
