import pytest

from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import load_site
from tests.sites import expected


@pytest.mark.parametrize("solver", ["highs", "scip"])
@pytest.mark.parametrize("seconds", [0, 0.1])
def test_a_time_limit_near_zero_gives_a_whole_plan_or_says_that_there_is_none(solver, seconds):
    site = load_site("flour-mill")
    start = parse_time("2011-10-12T00:00", site.zone)
    snapshot = site.snapshot(TimeGrid.covering(start, site.control.step, DAY, site.zone))
    try:
        plan = make_plan(site, snapshot, Options(solver, time_limit=seconds))
    except NoResultError as error:
        assert "time limit" in str(error)
    else:
        verify(site, snapshot, plan.setpoints(), {})
        assert expected(plan, "flour", "made")[-1] >= 25 - 1e-4
        assert plan.gap is None or plan.gap >= 0
