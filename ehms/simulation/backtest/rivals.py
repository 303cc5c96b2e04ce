"""A run's output and closing stocks, reached without regard to prices, or with all of them known."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot, States
from ehms.domain.soft_constraint import Rank
from ehms.errors import NoResultError
from ehms.milp.deadline import Deadline
from ehms.planning.formulate import formulate_site
from ehms.planning.lookahead.reach import in_lots
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.plugin.capabilities import HoldsStock, Resource, WorksInLots
from ehms.series.clock import DAY
from ehms.series.grid import TimeGrid
from ehms.simulation.backtest.case import Case
from ehms.simulation.baseline import price_blind
from ehms.simulation.trace import Trace
from ehms.site.site import Site
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.periods import Billing

# Foresight spans a billing month, unless the model of so many days would have more integers than this.
_MOST_INTEGERS = 30_000


def _snapshot(case: Case, days: tuple[int, int], states: States, closing: States | None) -> Snapshot:
    start, end = (case.edges[day] for day in days)
    grid = TimeGrid.spanning(start, end, case.site.control.step, case.site.zone)
    closing = closing and _within_noise(case, closing)
    return replace(case.site.snapshot(grid, states), closing=closing, billed=case.span)


def _within_noise(case: Case, closing: States) -> States:
    """Noise may leave ehms with a little more than whole batches give, which must not cost a rival one."""
    eased = dict(closing)
    for name in in_lots(case.site) & case.site.having(Resource).keys():
        state = closing[name]
        amount = case.noise * max(state["total"], state["level"])
        eased[name] = {**state, **{key: max(state[key] - amount, 0.0) for key in ("level", "total")}}
        if isinstance(store := case.site.assets[name], HoldsStock) and store.must_be_emptied:
            eased[name]["level"] = state["level"] + amount
    return eased


def blind_run(case: Case, records: list[Any]) -> dict[str, Any]:
    """The price-blind run, planned day by day.

    Its stocks move evenly towards the levels that ehms ended with. Otherwise it would copy the shifts of work
    between days by which ehms saves. Where it then falls short, as over a weekend, it does copy them.
    """
    even = _blind_days(case, records, is_even=True)
    if shortfall := _shortfall(even):
        copied = _blind_days(case, records, is_even=False)
        if _shortfall(copied) < shortfall:
            return {**_result(copied, 0), "follows_stocks": True}
    return _result(even, 0)


def _shortfall(results: list[SimulationResult]) -> float:
    """The plans' total shortfall, as shares of their constraints' sizes. Closing levels do not count."""
    totals = (total for result in results for total in result.checks.shortfall_totals.items())
    return sum(amount / soft.scale for soft, amount in totals if soft.rank != Rank.OUTLOOK)


def _blind_days(case: Case, records: list[Any], is_even: bool) -> list[SimulationResult]:
    site = case.site
    states: States = {}
    results: list[SimulationResult] = []
    closings = [day["states"] for day in records]
    at_rest = _snapshot(case, (0, 1), {}, None)
    stocks = site.having(HoldsStock)
    # A plan ends with no batch in progress, which would cost a batch plant output each midnight.
    has_batches = bool(site.having(WorksInLots))
    for days in _pieces(0, len(closings), max(site.control.horizon // DAY * has_batches, 1)):
        done, closing = days[1] / len(closings), dict(closings[days[1] - 1])
        for name, stock in stocks.items():
            first, last = stock.level(at_rest), closings[-1][name]["level"]
            level = first + done * (last - first) if is_even else closing[name]["level"]
            closing[name] = stock.closing_state(closing[name], level, done == 1 or not is_even)
        results.append(price_blind(site, _snapshot(case, days, states, closing), make_plan))
        states = results[-1].states
    return results


def foreseen_run(case: Case, records: list[Any]) -> dict[str, Any]:
    """One plan for each billing month, with every price and load known."""
    site, edges = case.site, case.edges
    states: States = {}
    results, gaps = [], []
    months = Billing("month", site.billing_day, site.zone).periods(*case.span)
    cuts = sorted({0, len(records), *(edges.index(edge) for edge in months.edges.tolist() if edge in edges)})
    integers = int(formulate_site(site, _snapshot(case, (0, 1), {}, None)).problem.integer.sum())
    longest = max(_MOST_INTEGERS // max(integers, 1), 1)
    for month in pairwise(cuts):
        for days in _pieces(*month, longest):
            snapshot = _snapshot(case, days, states, records[days[1] - 1]["states"])
            seconds = case.foresight_seconds * max((days[1] - days[0]) / 31, 0.05)
            result, gap = _foreseen(
                site, snapshot, records[days[0] : month[1]], days == month, Deadline(seconds)
            )
            states = result.states
            results.append(result)
            gaps.append(gap)
    is_cut = len(results) >= len(cuts)
    return {**_result(results, longest * is_cut), "gap": sum(gaps) if sum(gaps) < math.inf else None}


def _foreseen(
    site: Site, snapshot: Snapshot, run: list[Any], is_whole: bool, deadline: Deadline
) -> tuple[SimulationResult, float]:
    """The cheaper of two plans, and its gap.

    Over a month, the search is poor at choosing the peak. So one plan starts from what ehms did and takes its
    peaks as already paid for. The other starts from nothing, and gives the bound.
    """
    charges = site.demand_charges
    sunk = {charge.name: _at_peak(charge, snapshot, [day["states"] for day in run]) for charge in charges}
    did = Trace.joined([Trace.from_json(day["trace"]) for day in run]).on(snapshot.grid)
    warm = replace(snapshot, states={**snapshot.states, **sunk}, previous=did)
    tries = [warm] if charges or not is_whole else []
    plans, bound, failure = [], -math.inf, None
    for attempt in tries + [snapshot] * is_whole:
        seconds = deadline.left * (0.7 if is_whole and attempt is not snapshot else 1)
        options = Options(site.control.solver, site.control.gap, seconds, improve_for=seconds / 20)
        try:
            plans.append(make_plan(site, attempt, options))
        except NoResultError as error:
            failure = error
        else:
            bound = plans[-1].bound if attempt is snapshot and plans[-1].bound is not None else bound
    if failure and not plans:
        raise failure
    results = [site.simulate(snapshot, plan.setpoints()) for plan in plans]
    best = min(results, key=lambda result: (len(result.checks.shortfalls), result.bill.total))
    return best, best.bill.total - bound


def _at_peak(charge: DemandCharge, snapshot: Snapshot, closings: list[States]) -> dict[str, Any]:
    state = charge.state(snapshot)
    peak_kw = max(state.peak_kw, *(day[charge.name]["peak_kw"] for day in closings))
    return state.model_copy(update={"peak_kw": peak_kw}).model_dump(mode="json")


def _pieces(first: int, after: int, longest: float) -> list[tuple[int, int]]:
    count = math.ceil((after - first) / longest)
    return list(pairwise(first + round(n * (after - first) / count) for n in range(count + 1)))


def _result(results: list[SimulationResult], cut_to_days: int) -> dict[str, Any]:
    shortfalls = results[-1].checks.shortfalls
    unmatched = {s.constraint.key for s in shortfalls if s.amount > 0.01 * s.constraint.scale}
    return {"trace": Trace.of(results).to_json(), "cut_to_days": cut_to_days, "unmatched": sorted(unmatched)}
