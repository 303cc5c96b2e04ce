"""The examples with start-ups, ramps and changeovers, on a plant that differs from its site file."""

import pytest

from ehms.domain.soft_constraint import Rank
from ehms.series.clock import DAY, parse_time
from ehms.site.loading import load_site
from tests.loop import Loop
from tests.sites import FIRST_PLAN


@pytest.mark.slow
@pytest.mark.parametrize("name", ["air-separation", "cement-works", "dairy"])
def test_a_day_in_closed_loop_breaks_no_rule(name):
    site = load_site(
        name, ["control.mode=control", "control.every=2 h", "control.look_beyond=0 h", *FIRST_PLAN]
    )
    loop = Loop(site, parse_time("2026-06-01T00:00", site.zone), noise=0.003).run(DAY)
    checks = loop.judge().checks
    assert checks.violations == [] and "planning" not in loop.alarms()
    assert [
        miss.constraint.key for miss in checks.shortfalls if miss.constraint.rank == Rank.COMMITMENTS
    ] == []
