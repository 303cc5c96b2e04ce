"""Unit commitment: a binary `on`, with `start` and `stop` between 0 and 1. `on` is 0 outside the window.

switch        start[t] − stop[t] = on[t] − on[t−1]
min_run       Σ start[s] ≤ on[t]       over t and the steps s that began less than min_run before t
min_rest      Σ stop[s] ≤ 1 − on[t]    over t and the steps s that began less than min_rest before t
max_run       on[t] ≤ Σ start[s]       over the steps s ≤ t that began at most max_run before t ends;
                                       plus 1 while a run from before the plan may still go on
committed     on[t] = on[−1]           soft; until a run or rest from before the plan is long enough
just_started  on[0] ≥ 1                soft; if the machine was started a moment ago
schedule      on[t] ≥ 1                soft; within the schedule

cost          start_cost · Σ start[t]
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ehms.assets.parts.switching.physics import Machine, Switching, SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.matrices import sums
from ehms.milp.model import Variable
from ehms.plugin.model import Model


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
    """The same for anything that is on or off, such as one power state of a load."""
    grid, lateness = model.grid, model.snapshot.lateness
    steps = np.arange(len(grid))

    allowed = rules.allowed(grid)
    just_switched = state.since is not None and grid.start - state.since < lateness
    if not state.on and just_switched:
        allowed[0] = False  # stopped a moment ago: starting again at once would only wear it
    # The rows min_run and min_rest leave `start` and `stop` no value but 0 or 1, so they need not be integer.
    on = model.binary("on", allowed)
    start, stop = model.variable("start", 0, 1), model.variable("stop", 0, 1)
    model.require("switch", start - stop == on - model.before(on, state.on), deferred=not rules.start_cost)
    for rule, event, least, status in (
        ("min_run", start, rules.min_run, on),
        ("min_rest", stop, rules.min_rest, 1 - on),
    ):
        first = np.minimum(np.searchsorted(grid.starts, grid.starts - least + TIME_TOLERANCE), steps)
        model.require(rule, sums(first, steps + 1, len(grid)) @ event <= status, deferred=True)

    if rules.max_run is not None:
        first = np.searchsorted(grid.starts, grid.ends - rules.max_run - TIME_TOLERANCE)
        until = (state.since or grid.start) + rules.max_run + lateness + TIME_TOLERANCE
        recent_starts = sums(first, steps + 1, len(grid)) @ start
        model.require("max_run", on <= recent_starts + state.on * (grid.ends <= until))

    committed = rules.committed(state, model.snapshot)
    if committed.any():
        changed = 1 - on if state.on else on
        slack = model.slack(rules.commitment(state), committed)
        model.require("committed", changed[committed] <= slack[committed], steps=np.flatnonzero(committed))
    if state.on and just_switched:
        # The plan before started it a moment ago; stopping it now would make that start a mere blip.
        model.require("just_started", 1 - on[0] <= model.slack_once(rules.commitment(state).margin))
    if rules.start_cost:
        model.add_cost(rules.start_cost * cp.sum(start))

    if rules.scheduled:
        model.require("schedule", rules.allowed(grid) - on <= model.slack(rules.off_schedule))
    return Switch(on, start, stop)
