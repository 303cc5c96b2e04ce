"""Sets the terminal targets: the peak aim from a typical day, and the stocks from an LP of the next days."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import TerminalTargets
from ehms.milp.deadline import Deadline
from ehms.milp.model import Variable
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.solvers import Effort, Solver
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import Formulation, first_linearisation, formulate_site
from ehms.planning.lookahead.peak_aims import billed_peaks, peak_aims
from ehms.planning.lookahead.reach import draws_in_lots, filled_unasked, in_lots, without_timed_rules
from ehms.series.grid import Array
from ehms.site.site import Site

log = logging.getLogger(__name__)

# Under the same peak an LP relaxation produces more than the real plant, which cannot run part of a machine.
_REAL_PER_RELAXED_KW = 1.05


def with_terminal_targets(site: Site, snapshot: Snapshot, solver: Solver, deadline: Deadline) -> Snapshot:
    """Uses up the snapshot's `typical_day` and `next_days`. If one gives no plan, its targets stay."""
    terminal_targets = snapshot.terminal_targets
    if snapshot.typical_day:
        log.debug("look-ahead: planning a typical day")
        aims, share = dict(terminal_targets.peak_aims_kw), deadline.share(tuning.PEAK_AIM_TIME)
        for name, kw in peak_aims(site, snapshot.typical_day, snapshot, solver, share).items():
            aims[name] = max(kw, aims.get(name, 0.0))
        log.debug("look-ahead: the peak aims are %s kW", aims)
        terminal_targets = terminal_targets.but(peak_aims_kw=aims)
    if snapshot.next_days:
        log.debug("look-ahead: planning the next days in %d steps", len(snapshot.next_days.grid))
        days = _under_lower_peaks(site, snapshot.next_days, terminal_targets)
        terminal_targets = _with_stock_targets(
            terminal_targets, without_timed_rules(site), days, solver, deadline
        )
    return replace(snapshot, terminal_targets=terminal_targets, typical_day=None, next_days=None)


def _under_lower_peaks(site: Site, days: Snapshot, terminal_targets: TerminalTargets) -> Snapshot:
    """Lowers the peaks for the LP relaxation, so that a real plan can reach the stocks that it sets."""
    paid = {charge.name: charge.state(days) for charge in site.demand_charges}
    states = {
        name: state.model_copy(update={"peak_kw": state.peak_kw / _REAL_PER_RELAXED_KW}).model_dump(
            mode="json"
        )
        for name, state in paid.items()
    }
    aims = {name: kw / _REAL_PER_RELAXED_KW for name, kw in terminal_targets.peak_aims_kw.items()}
    return replace(
        days, states={**days.states, **states}, terminal_targets=TerminalTargets(peak_aims_kw=aims)
    )


def _with_stock_targets(
    terminal_targets: TerminalTargets, site: Site, days: Snapshot, solver: Solver, deadline: Deadline
) -> TerminalTargets:
    linearisation = replace(
        first_linearisation(site, days),
        mode=Mode.BOUND,
        curve_error_factor=tuning.LOOKAHEAD_CURVE_ERROR_FACTOR,
    )
    formulation = formulate_site(site, days, linearisation)
    relaxed, model = replace(formulation, problem=formulation.problem.roughly_relaxed()), formulation.model
    if (x := solve_auxiliary(site, relaxed, solver, tuning.LOOKAHEAD_BUDGET_SECONDS, deadline)) is None:
        log.debug("look-ahead: the next days have no plan")
        return terminal_targets
    left_out = in_lots(site)
    levels = {name: level for name, level in model.terminal.levels.items() if name not in left_out}
    filled = {name: level for name, level in levels.items() if name in filled_unasked(site)}
    held = _with_no_more_shortfall(relaxed, x)
    return terminal_targets.but(
        times=days.grid.ends.tolist(),
        peaks_kw={} if draws_in_lots(site) else billed_peaks(site, model),
        levels={name: level.value.round(6).tolist() for name, level in levels.items()},
        inflows={
            name: np.cumsum(model.value(flow) * days.grid.hours).round(6).tolist()
            for name, flow in model.terminal.inflows.items()
            if name not in left_out
        },
        ceilings=dict(_ceilings(relaxed, held, filled, solver, deadline)),
    )


def _with_no_more_shortfall(relaxed: Formulation, x: Array) -> Problem:
    upper = relaxed.problem.upper.copy()
    for slack in relaxed.model.slacks:
        columns = relaxed.columns(slack.variable)
        upper[columns] = np.maximum(x[columns], 0) + tuning.AT_BOUND * (x[columns] > 0)
    return replace(relaxed.problem, upper=upper)


def _ceilings(
    relaxed: Formulation, held: Problem, levels: dict[str, Variable], solver: Solver, deadline: Deadline
) -> Iterator[tuple[str, list[float]]]:
    """For each store, its levels if it is kept as full as it can be."""
    for name, level in levels.items():
        columns, cost = relaxed.columns(level), np.zeros(len(held.cost))
        cost[columns] = -1.0
        if (fullest := solver.solve(held.minimising(cost), Effort(deadline.left)).x) is not None:
            yield name, fullest[columns].round(6).tolist()
