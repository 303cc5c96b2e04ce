from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ehms.assets.parts.switching.physics import Machine, Switching, SwitchState
from ehms.milp.matrices import sums
from ehms.milp.model import Variable
from ehms.plugin.model import Model

_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Switch:
    on: Variable
    start: Variable
    stop: Variable


def switch(machine: Machine, model: Model) -> Switch:
    """The on/off variables of a machine, under its run and rest rules."""
    variables = model.switches[machine.name] = switched(
        machine.switching, machine.state(model.snapshot), model
    )
    model.setpoints[machine.name]["on"] = variables.on
    return variables


def switched(rules: Switching, state: SwitchState, model: Model) -> Switch:
    grid, lateness = model.grid, model.snapshot.lateness
    steps = np.arange(len(grid))

    allowed = rules.allowed(grid)
    just_switched = state.since is not None and grid.start - state.since < lateness
    if not state.on and just_switched:
        allowed[0] = False  # stopped a moment ago: starting again at once would only wear it
    # The two rows on recent starts and stops leave `start` no value but 0 or 1.
    on, start = model.binary(allowed), model.variable(0, 1)
    stop = model.variable(0, 1)
    model.require(start - stop == on - model.before(on, state.on), deferred=not rules.start_cost)
    for event, least, status in ((start, rules.min_run, on), (stop, rules.min_rest, 1 - on)):
        first = np.minimum(np.searchsorted(grid.starts, grid.starts - least + _ROUNDING), steps)
        model.require(sums(first, steps + 1, len(grid)) @ event <= status, deferred=True)

    if rules.max_run is not None:
        first = np.searchsorted(grid.starts, grid.ends - rules.max_run - _ROUNDING)
        until = (state.since or grid.start) + rules.max_run + lateness + _ROUNDING
        model.require(on <= sums(first, steps + 1, len(grid)) @ start + state.on * (grid.ends <= until))

    committed = rules.committed(state, model.snapshot)
    if committed.any():
        changed = 1 - on if state.on else on
        model.require(changed[committed] <= model.slack(rules.commitment(state), committed)[committed])
    if state.on and just_switched:
        # The plan before started it a moment ago; stopping it now would make that start a mere blip.
        model.require(1 - on[0] <= model.slack_once(rules.commitment(state).margin))
    if rules.start_cost:
        model.add_cost(rules.start_cost * cp.sum(start))

    if rules.scheduled:
        model.require(rules.allowed(grid) - on <= model.slack(rules.off_schedule))
    return Switch(on, start, stop)
