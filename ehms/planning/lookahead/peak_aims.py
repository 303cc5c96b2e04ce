"""Finds the peak aim: the peak up to which the energy cost saved in the billing period repays the charge.

A typical day stands for the rest of the period.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ehms.assets.meter.combinations import combined_kw
from ehms.assets.meter.physics import peak_margin
from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import TerminalTargets
from ehms.milp.deadline import Deadline
from ehms.milp.search import tuning
from ehms.milp.solvers import Solver
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import first_linearisation, formulate_site
from ehms.plugin.model import Model
from ehms.series.grid import Array
from ehms.site.site import Site
from ehms.tariff.demand.physics import DemandCharge

log = logging.getLogger(__name__)

# An aim lies this far above its machines' power. Otherwise margins or a higher voltage would shut one out.
_HEADROOM = 1.02
# A typical day need repay only this share of a higher peak, because real days vary and so gain more from it.
_TO_REPAY = 2 / 3


def billed_peaks(site: Site, solved: Model) -> dict[str, float]:
    return {
        charge.name: round(float(solved.terminal.peaks[charge.name].value[0]), 3)
        for charge in site.demand_charges
    }


def peak_aims(
    site: Site, day: Snapshot, now: Snapshot, solver: Solver, deadline: Deadline
) -> dict[str, float]:
    """The aim in kW for each demand charge. It is empty if the typical day has no plan."""
    linearisation, aims = first_linearisation(site, day), dict[str, float]()
    rounds = 1 + linearisation.has_feeder
    while linearisation.round < rounds:
        formulation = formulate_site(site, day, linearisation)
        time_budget, share = tuning.LOOKAHEAD_BUDGET_SECONDS / rounds, deadline.share(tuning.TYPICAL_DAY_TIME)
        if (x := solve_auxiliary(site, formulation, solver, time_budget, share)) is None:
            return aims
        aims = billed_peaks(site, formulation.model)
        linearisation.around = site.simulate(day, formulation.setpoints(x))
        linearisation.round += 1
    charge, *others = site.demand_charges
    if others:
        return aims
    trial = _Trial(site, charge, day, linearisation, solver, deadline)
    # Plans keep the measured error clear of the aim, so an aim without it would shut a machine out.
    machines_kw, error_kw = combined_kw(formulation.model), peak_margin(now, 0.0).mean()
    combinations = np.maximum(machines_kw * _HEADROOM, machines_kw + error_kw)
    best = trial.best(aims[charge.name], combinations, charge.state(now).peak_kw)
    return {charge.name: round(best, 3)}


@dataclass(frozen=True, eq=False)
class _Trial:
    """Tries peaks one by one, as a relaxation sees which machines fit together only under a given peak."""

    site: Site
    charge: DemandCharge
    day: Snapshot
    linearisation: LinearisationPoint
    solver: Solver
    deadline: Deadline

    def best(self, found: float, combinations: Array, paid: float) -> float:
        # Only peaks above the one found are tried, as a relaxation may get by on less than the machines need.
        aims = np.array([found, *combinations[combinations > found][: tuning.PEAK_CANDIDATES]])
        # Noise lifts the paid peak, so an aim at that very peak would creep upwards with it.
        staying, peaks = float(aims[aims <= paid].max(initial=found)), np.unique(np.maximum(aims, paid))
        if len(peaks) == 1:
            return staying
        running = np.array([self._cost_under(float(kw)) for kw in peaks])
        log.debug("look-ahead: under peaks of %s kW the typical day costs %s", peaks, running)
        if not np.isfinite(running).all():
            return staying
        share = self.charge.billed(self.day, self.charge.intervals(self.day).grid)[0].share
        charged = share * np.array([self.charge.tiers.cost(kw) for kw in peaks])
        # This is decided anew each day. So that one unusual day cannot raise the peak, the day must repay
        # the full charge before the paid peak is exceeded.
        if peaks[(running + charged).argmin()] == paid:
            return staying
        return float(peaks[(running + _TO_REPAY * charged).argmin()])

    def _cost_under(self, kw: float) -> float:
        """The day's cost, if that peak is already paid for."""
        charge, day = self.charge, self.day
        state = charge.state(day).model_copy(update={"peak_kw": kw}).model_dump(mode="json")
        terminal_targets = TerminalTargets(
            peak_aims_kw={charge.name: kw}, peaks_kw={charge.name: kw}, times=[day.grid.end]
        )
        capped = replace(day, states={**day.states, charge.name: state}, terminal_targets=terminal_targets)
        formulation = formulate_site(self.site, capped, self.linearisation)
        problem = formulation.problem.relaxed()
        x = solve_auxiliary(self.site, replace(formulation, problem=problem), self.solver, 0.0, self.deadline)
        return np.inf if x is None else problem.objective(x)
