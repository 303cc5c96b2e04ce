"""How high a peak the rest of the billing period repays, judged on a typical day of it."""

from dataclasses import dataclass, replace

import numpy as np

from ehms.assets.meter.combinations import combined_kw
from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import TerminalTargets
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Solver
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import first_linearisation, formulate_site
from ehms.plugin.model import Model
from ehms.series.grid import Array
from ehms.site.site import Site
from ehms.tariff.demand.physics import DemandCharge

_TIME_BUDGET = 2.0
# So many combinations of machines are tried above the peak that the search found.
_NEIGHBOURS = 4
# Machines fit under a peak with this much to spare, or margins and a higher voltage would shut one out.
_HEADROOM = 1.02
# A typical day need repay only this share of a higher peak. Days that differ from each other gain more by it.
_TO_REPAY = 2 / 3


def billed_peaks(site: Site, solved: Model) -> dict[str, float]:
    return {
        own.name: round(float(solved.terminal.peaks[own.name].value[0]), 3) for own in site.demand_charges
    }


def peak_aims(
    site: Site, day: Snapshot, now: Snapshot, solver: Solver, deadline: Deadline
) -> dict[str, float]:
    """Per demand charge; empty if the typical day has no plan."""
    linearisation, aims = first_linearisation(site, day), dict[str, float]()
    rounds = 1 + linearisation.has_feeder
    while linearisation.round < rounds:
        formulation = formulate_site(site, day, linearisation)
        if (
            x := solve_auxiliary(site, formulation, solver, _TIME_BUDGET / rounds, deadline.share(0.4))
        ) is None:
            return aims
        aims = billed_peaks(site, formulation.model)
        linearisation.around, linearisation.round = (
            site.simulate(day, formulation.setpoints(x)),
            linearisation.round + 1,
        )
    charge, *others = site.demand_charges
    if others:
        return aims
    trial, lumps = _Trial(site, charge, day, linearisation, solver, deadline), combined_kw(formulation.model)
    best = trial.best(aims[charge.name], lumps * _HEADROOM, charge.state(now).peak_kw)
    return {charge.name: round(best, 3)}


@dataclass(frozen=True, eq=False)
class _Trial:
    """Machines add up to a peak in lumps, which a relaxation knows of only once the peak is given."""

    site: Site
    charge: DemandCharge
    day: Snapshot
    linearisation: LinearisationPoint
    solver: Solver
    deadline: Deadline

    def best(self, found: float, lumps: Array, paid: float) -> float:
        # A relaxation may get by on less than the machines really need, so only the search can go lower.
        aims = np.array([found, *lumps[lumps > found][:_NEIGHBOURS]])
        # An aim at the paid peak itself would rise with it, as noise lifts that.
        staying, peaks = float(aims[aims <= paid].max(initial=found)), np.unique(np.maximum(aims, paid))
        if len(peaks) == 1:
            return staying
        running = np.array([self._cost_under(float(kw)) for kw in peaks])
        if not np.isfinite(running).all():
            return staying
        share = self.charge.billed(self.day, self.charge.intervals(self.day).grid)[0].share
        charged = share * np.array([self.charge.tiers.cost(kw) for kw in peaks])
        # It is asked again each day, so one unusual day must not be enough to leave a peak that is paid for.
        if peaks[(running + charged).argmin()] == paid:
            return staying
        return float(peaks[(running + _TO_REPAY * charged).argmin()])

    def _cost_under(self, kw: float) -> float:
        """Of the day, with that peak paid for."""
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
