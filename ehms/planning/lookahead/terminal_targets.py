"""Looks beyond the horizon: how high a peak the month repays, and which stocks the next days want."""

from dataclasses import replace

import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import TerminalTargets
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Solver
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import first_linearisation, formulate_site
from ehms.planning.lookahead.peak_aims import billed_peaks, peak_aims
from ehms.site.site import Site

_TIME_BUDGET = 2.0
_ROUGHNESS = 20.0
# Under one peak, a relaxed plant gets more done than a real one, whose machines come in lumps.
_REAL_PER_RELAXED_KW = 1.05


def with_terminal_targets(site: Site, snapshot: Snapshot, solver: Solver, deadline: Deadline) -> Snapshot:
    """Its `typical_day` and `next_days` are used up. Where one gives no plan, the outlook stays as it was."""
    terminal_targets = snapshot.terminal_targets
    if snapshot.typical_day:
        aims = dict(terminal_targets.peak_aims_kw)
        for name, kw in peak_aims(site, snapshot.typical_day, snapshot, solver, deadline.share(0.7)).items():
            aims[name] = max(kw, aims.get(name, 0.0))
        terminal_targets = terminal_targets.but(peak_aims_kw=aims)
    if snapshot.next_days:
        days = _under_lower_peaks(site, snapshot.next_days, terminal_targets)
        terminal_targets = _with_course(terminal_targets, site, days, solver, deadline)
    return replace(snapshot, terminal_targets=terminal_targets, typical_day=None, next_days=None)


def _under_lower_peaks(site: Site, days: Snapshot, terminal_targets: TerminalTargets) -> Snapshot:
    """So that a real plan can reach the relaxed one's stocks."""
    paid = {own.name: own.state(days) for own in site.demand_charges}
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


def _with_course(
    terminal_targets: TerminalTargets, site: Site, days: Snapshot, solver: Solver, deadline: Deadline
) -> TerminalTargets:
    formulation = formulate_site(
        site, days, replace(first_linearisation(site, days), mode=Mode.BOUND, curve_error_factor=_ROUGHNESS)
    )
    problem, model = formulation.problem.relaxed(), formulation.model
    quick = problem.part(np.ones(len(problem.cost), bool), ~problem.deferred, problem.cost)
    if solve_auxiliary(site, replace(formulation, problem=quick), solver, _TIME_BUDGET, deadline) is None:
        return terminal_targets
    return terminal_targets.but(
        times=days.grid.ends.tolist(),
        peaks_kw=billed_peaks(site, model),
        levels={name: level.value.round(6).tolist() for name, level in model.terminal.levels.items()},
        inflows={
            name: np.cumsum(model.value(flow) * days.grid.hours).round(6).tolist()
            for name, flow in model.terminal.inflows.items()
        },
    )
