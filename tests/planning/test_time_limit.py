from functools import partial

import pytest

from ehms.cli.plan_view import print_summary
from ehms.errors import NoResultError
from ehms.milp.search import first_solution, lexicographic, tuning
from ehms.milp.search.improvement import Improvement
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import verify
from ehms.series.clock import DAY, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import load_site
from tests.milp.cases import mill_due, untimed
from tests.sites import expected, plan_of, snapshot_of, tiny_site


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
        monkeypatch.setattr(Improvement, "run", lambda *_: None)
    plan = plan_of(site, [1] * 4)
    print_summary(plan)
    assert [shortfall.amount for shortfall in plan.shortfalls] == [1]
    assert plan.unproven_ranks == ["production"] * is_cut_short
    assert ("not proven least" in capsys.readouterr().out) == is_cut_short


@pytest.mark.parametrize("may_rest", [False, True])
def test_the_plant_at_rest_is_the_last_resort_only_where_that_is_asked_for(may_rest, monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_INTEGERS", 0)
    for owner, method in ((PrimalHeuristic, "dive"), (PrimalHeuristic, "construct"), (Improvement, "run")):
        monkeypatch.setattr(owner, method, lambda *_: None)
    monkeypatch.setattr(lexicographic, "start_beside", lambda *_: None)
    monkeypatch.setattr(first_solution, "branch_and_bound", lambda *_: None)
    site = mill_due("2 t per day by 04:00")
    planning = partial(make_plan, site, snapshot_of(site, [1] * 4), untimed(improve_for=0, may_rest=may_rest))
    if may_rest:
        plan = planning()
        assert (plan.cost, plan.shortfalls[0].amount, plan.unproven_ranks) == (0, 2, ["production"])
    else:
        with pytest.raises(NoResultError, match="time limit"):
            planning()
