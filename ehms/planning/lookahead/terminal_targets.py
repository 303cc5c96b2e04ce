"""Looks beyond the horizon: how high a peak the month repays, and which stocks the next days want."""

from dataclasses import replace

import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import Outlook
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Solver
from ehms.planning.auxiliary import solved_aside
from ehms.planning.formulate import first_guide, formulate_site
from ehms.planning.lookahead.peak_aims import billed_peaks, peak_aims
from ehms.site.site import Site

_PATIENCE = 2.0
_ROUGHNESS = 20.0
# Under one peak, a relaxed plant gets more done than a real one, whose machines come in lumps.
_REAL_PER_RELAXED_KW = 1.05


def with_outlook(site: Site, snapshot: Snapshot, solver: Solver, deadline: Deadline) -> Snapshot:
    """Its `typical_day` and `next_days` are used up. Where one gives no plan, the outlook stays as it was."""
    outlook = snapshot.outlook
    if snapshot.typical_day:
        aims = dict(outlook.peak_aims_kw)
        for name, kw in peak_aims(site, snapshot.typical_day, snapshot, solver, deadline.share(0.7)).items():
            aims[name] = max(kw, aims.get(name, 0.0))
        outlook = outlook.but(peak_aims_kw=aims)
    if snapshot.next_days:
        days = _under_lower_peaks(site, snapshot.next_days, outlook)
        outlook = _with_course(outlook, site, days, solver, deadline)
    return replace(snapshot, outlook=outlook, typical_day=None, next_days=None)


def _under_lower_peaks(site: Site, days: Snapshot, outlook: Outlook) -> Snapshot:
    """So that a real plan can reach the relaxed one's stocks."""
    paid = {own.name: own.state(days) for own in site.demand_charges}
    states = {
        name: state.model_copy(update={"peak_kw": state.peak_kw / _REAL_PER_RELAXED_KW}).model_dump(
            mode="json"
        )
        for name, state in paid.items()
    }
    aims = {name: kw / _REAL_PER_RELAXED_KW for name, kw in outlook.peak_aims_kw.items()}
    return replace(days, states={**days.states, **states}, outlook=Outlook(peak_aims_kw=aims))


def _with_course(outlook: Outlook, site: Site, days: Snapshot, solver: Solver, deadline: Deadline) -> Outlook:
    formulation = formulate_site(
        site, days, replace(first_guide(site, days), mode=Mode.BOUND, roughness=_ROUGHNESS)
    )
    problem, model = formulation.problem.relaxed(), formulation.model
    quick = problem.part(np.ones(len(problem.cost), bool), ~problem.deferred, problem.cost)
    if solved_aside(site, replace(formulation, problem=quick), solver, _PATIENCE, deadline) is None:
        return outlook
    return outlook.but(
        times=days.grid.ends.tolist(),
        peaks_kw=billed_peaks(site, model),
        levels={name: level.value.round(6).tolist() for name, level in model.levels.items()},
        inflows={
            name: np.cumsum(model.value(flow) * days.grid.hours).round(6).tolist()
            for name, flow in model.inflows.items()
        },
    )
