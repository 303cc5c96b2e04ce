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
from ehms.planning.lookahead.reach import (
    draws_in_lots,
    filled_unasked,
    in_lots,
    lot_taken,
    without_timed_rules,
)
from ehms.plugin.capabilities import HoldsStock
from ehms.series.grid import Array
from ehms.site.site import Site

log = logging.getLogger(__name__)

# Under the same peak an LP relaxation produces more than the real plant, which cannot run part of a machine.
_REAL_PER_RELAXED_KW = 1.05
# A floor has this many batches' input to spare. The relaxation has one in progress, which no plan has at its
# end, and it runs a part of the last one where the plant needs a whole.
_SPARE_LOTS = 2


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
    left_out, stores = in_lots(site), model.terminal.levels
    levels = {name: level for name, level in stores.items() if name not in left_out}
    filled = {name: level for name, level in stores.items() if name in filled_unasked(site)}
    emptied = {name: level for name, level in model.terminal.ceilings.items() if name not in left_out}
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
        ceilings=dict(_ceilings(relaxed, held, filled, solver, deadline))
        | {name: level.value.round(6).tolist() for name, level in emptied.items()},
        floors=_floors(site, relaxed, held, x, solver, deadline),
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
        if (fullest := _extreme(held, relaxed.columns(level), -1.0, solver, deadline)) is not None:
            yield name, fullest.round(6).tolist()


def _floors(
    site: Site, relaxed: Formulation, held: Problem, x: Array, solver: Solver, deadline: Deadline
) -> dict[str, list[float]]:
    """For the stores of batches, what they must hold while a stock is carried for later days."""
    days, stocks = relaxed.model.snapshot, site.having(HoldsStock)
    columns = {name: relaxed.columns(level) for name, level in relaxed.model.terminal.levels.items()}
    names, upper, emptiest = sorted(columns.keys() & in_lots(site)), held.upper.copy(), {}
    usual = {name: stocks[name].level(replace(days, states={})) for name in names}
    for name in columns.keys() - names:
        upper[columns[name]] = x[columns[name]] + tuning.AT_BOUND
    for name in names:
        if (levels := _extreme(replace(held, upper=upper), columns[name], 1.0, solver, deadline)) is None:
            return {}
        # Cap this store's level, or two stores of one line would each count on the other's stock.
        most = np.maximum(levels, max(usual[name], stocks[name].level(days))) + tuning.AT_BOUND
        emptiest[name], upper[columns[name]] = levels, np.minimum(upper[columns[name]], most)
    spare = {name: _SPARE_LOTS * lot_taken(site, name) for name in names}
    is_carried = np.zeros(len(days.grid), bool)
    for name, levels in emptiest.items():
        is_carried |= levels > max(usual[name] - max(spare.values()), levels.min()) + tuning.AT_BOUND
    return {
        name: (is_carried * np.minimum(levels + spare[name], held.upper[columns[name]])).round(6).tolist()
        for name, levels in emptiest.items()
        if is_carried.any()
    }


def _extreme(
    problem: Problem, columns: Array, sign: float, solver: Solver, deadline: Deadline
) -> Array | None:
    """The values of these columns where their sum is least, or greatest for a negative sign."""
    cost = np.zeros(len(problem.cost))
    cost[columns] = sign
    x = solver.solve(problem.minimising(cost), Effort(deadline.left)).x
    return None if x is None else x[columns]
