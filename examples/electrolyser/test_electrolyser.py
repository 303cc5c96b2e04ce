from pathlib import Path

import pytest

import ehms
from ehms.plugin.testing import check_kind

SITE = Path(__file__).with_name("site.yaml")


def test_it_keeps_the_contract():
    check_kind("electrolysers", SITE)


@pytest.mark.parametrize(("warm_up", "rates", "cost"), [("1 h", [0, 2, 0, 2], 60), ("0 h", [2, 2, 0, 0], 30)])
def test_it_warms_up_before_it_produces(warm_up, rates, cost):
    plan = ehms.plan(ehms.load_site(SITE, {"electrolysers.stack.warm_up": warm_up}), "2026-06-01T00:00")
    assert [step.setpoints["stack"]["rate"] for step in plan.steps] == pytest.approx(rates)
    assert plan.cost == pytest.approx(cost)
