import pytest

from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import PriceFile, load_site
from tests.sites import expected, shared

pytestmark = pytest.mark.parametrize("solver", ["highs", "scip"])


def flour_mill(*overrides, prices=None):
    site = load_site("flour-mill", overrides, prices)
    start = parse_time("2011-10-12T00:00", site.zone)
    return site, site.snapshot(TimeGrid.covering(start, site.control.step, DAY, site.zone))


@pytest.mark.parametrize(
    ("overrides", "reference"),
    [
        (["control.step=60 min"], 108.762),
        (["control.step=15 min"], 108.684),
        (["control.step=60 min", "tariff.demand.price=0 CAD/kW"], 71.166),
    ],
)
def test_the_reference_costs(solver, overrides, reference):
    prices = PriceFile(shared("days/ontario_2011-10-12.csv"))
    plan = make_plan(*flour_mill(*overrides, prices=prices), Options(solver))
    assert plan.bound - 0.001 <= reference <= plan.cost + 0.001
    assert (plan.cost, plan.shortfalls) == (pytest.approx(reference, rel=0.001), [])


@pytest.mark.parametrize("seconds", [0, 0.1])
def test_a_time_limit_near_zero_gives_a_whole_plan_or_says_that_there_is_none(solver, seconds):
    site, snapshot = flour_mill()
    try:
        plan = make_plan(site, snapshot, Options(solver, time_limit=seconds))
    except NoResultError as error:
        assert "time limit" in str(error)
    else:
        verify(site, snapshot, plan.setpoints(), {})
        assert expected(plan, "flour", "made")[-1] >= 25 - 1e-4
        assert plan.gap is None or plan.gap >= 0
