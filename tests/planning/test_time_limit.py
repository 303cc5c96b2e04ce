import pytest

from ehms.cli.plan_view import print_summary
from ehms.errors import NoResultError
from ehms.milp.search import lexicographic
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import load_site
from tests.sites import expected, plan_of, tiny_site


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
        verify(site, snapshot, plan.setpoints(), plan.accepted_misses)
        assert expected(plan, "flour", "made")[-1] >= 25 - 1e-4 or "production" in plan.unproven_ranks
        assert plan.gap is None or plan.gap >= 0


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_shortfall_that_is_not_proven_least_is_returned_as_such(is_cut_short, monkeypatch, capsys):
    # Whole hours make 2 t or 4 t, and 4 t do not fit. The relaxation makes the 3 t.
    site = tiny_site("""
    stores: {parts: {capacity: 3 t, produce: 3 t by 2026-06-01T04:00}}
    processes: {press: {rate: 2 t/h, makes: {parts: 1}, power: 1 kW}}
    """)
    if is_cut_short:
        monkeypatch.setattr(lexicographic, "improve", lambda incumbent, *_: incumbent)
    plan = plan_of(site, [1] * 4)
    print_summary(plan)
    assert [shortfall.amount for shortfall in plan.shortfalls] == [1]
    assert plan.unproven_ranks == ["production"] * is_cut_short
    assert ("not proven least" in capsys.readouterr().out) == is_cut_short
