"""Unit commitment: a binary `on`, with `start` and `stop` between 0 and 1. `on` is 0 outside the window.

switch        start[t] − stop[t] = on[t] − on[t−1]
min_run       Σ start[s] ≤ on[t]       over t and the steps s that began less than min_run before t
min_rest      Σ stop[s] ≤ 1 − on[t]    over t and the steps s that began less than min_rest before t
max_run       on[t] ≤ Σ start[s]       over the steps s ≤ t that began at most max_run before t ends;
                                       plus 1 while a run from before the plan may still go on
committed     on[t] = on[−1]           soft; until a run or rest from before the plan is long enough
just_started  on[0] ≥ 1                soft; if the machine was started a moment ago, and until it runs
schedule      on[t] ≥ 1                soft; within the schedule

cost          start_cost · Σ start[t]

A start delay lengthens min_run and max_run, and takes a share of each step that it reaches into. A delay d
is one step t with one such share; `delayed[d]` is the sum of the starts that cause it, so 0 or 1. What the
machine makes or draws in t is x[t] − Σ share[d] · lost[d], for an x between `least` and `most`:

NAME.delayed_min, _max     least · delayed[d] ≤ lost[d] ≤ most · delayed[d]
NAME.running_min, _max     least · (on[t] − Σ delayed[d]) ≤ x[t] − Σ lost[d] ≤ most · (on[t] − Σ delayed[d])
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.parts.switching.physics import Machine, Switching, SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.matrices import sums
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model
from ehms.series.grid import Array


@dataclass(frozen=True, eq=False)
class Switch:
    on: Variable
    start: Variable
    stop: Variable


class StartDelay:
    """Takes the time that a machine needs to start out of what it makes and draws."""

    def __init__(self, machine: Machine, variables: Switch, model: Model) -> None:
        self.model, self.on = model, variables.on
        grid, rules, state = model.grid, machine.switching, machine.state(model.snapshot)
        count, lengths = len(grid), grid.ends - grid.starts
        # The rows min_run allow at most one start among the steps whose delay reaches into a step.
        delays: list[tuple[int, float, Array, bool]] = []
        earlier = rules.starting_until(state, grid.start)
        for step in range(count if rules.start_delay else 0):
            shares = np.clip((grid.starts + rules.start_delay - grid.starts[step]) / lengths[step], 0, 1)
            so_far = np.arange(count) <= step
            for share in np.unique(shares[so_far & (shares > 0)]).tolist():
                delays.append((step, share, np.flatnonzero(so_far & (shares == share)), False))
            if earlier > grid.starts[step]:  # it is on, and was not started again within the plan
                share = min((earlier - grid.starts[step]) / lengths[step], 1)
                delays.append((step, share, np.flatnonzero(so_far), True))
        self.steps = np.array([step for step, *_ in delays], int)
        self.running: Expression = self.on
        """The share of each step in which the machine really runs."""
        if not delays:
            return
        _, shares, causes, is_earlier = zip(*delays, strict=True)
        rows = np.repeat(np.arange(len(delays)), [len(cause) for cause in causes])
        signs = np.where(is_earlier, -1.0, 1.0)[rows]
        by_start = sp.csr_array((signs, (rows, np.concatenate(causes))), (len(delays), count))
        self.by_step = sums(self.steps, self.steps + 1, count).T.tocsr()
        self.lost_shares = self.by_step @ sp.diags_array(np.array(shares))
        by_on = sp.diags_array(np.array(is_earlier, float)) @ self.by_step.T
        self.delayed = by_start @ variables.start + by_on @ self.on
        self.running = self.on - self.lost_shares @ self.delayed

    def mean(self, name: str, value: Expression, least: float, most: float) -> Expression:
        """Each step's mean of a value that holds while the machine runs, and is 0 while it is off."""
        if not len(self.steps):
            return value
        model, steps = self.model, self.steps
        with model.prefixed(name):
            lost = model.variable("lost", min(least, 0), max(most, 0), steps=steps)
            model.require("delayed_min", lost >= least * self.delayed, steps=steps)
            model.require("delayed_max", lost <= most * self.delayed, steps=steps)
            rest, undelayed = value - self.by_step @ lost, self.on - self.by_step @ self.delayed
            model.require("running_min", rest >= least * undelayed)
            model.require("running_max", rest <= most * undelayed)
        return value - self.lost_shares @ lost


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
    is_free = not (rules.start_cost or rules.start_delay)
    model.require("switch", start - stop == on - model.before(on, state.on), deferred=is_free)
    for rule, event, least, status in (
        ("min_run", start, rules.start_delay + rules.min_run, on),
        ("min_rest", stop, rules.min_rest, 1 - on),
    ):
        first = np.minimum(np.searchsorted(grid.starts, grid.starts - least + TIME_TOLERANCE), steps)
        model.require(
            rule, sums(first, steps + 1, len(grid)) @ event <= status, deferred=not rules.start_delay
        )

    if rules.max_run is not None:
        first = np.searchsorted(grid.starts, grid.ends - rules.start_delay - rules.max_run - TIME_TOLERANCE)
        until = (rules.began(state, grid.start) or grid.start) + rules.max_run + lateness + TIME_TOLERANCE
        recent_starts = sums(first, steps + 1, len(grid)) @ start
        model.require("max_run", on <= recent_starts + state.on * (grid.ends <= until))

    committed = rules.committed(state, model.snapshot)
    if committed.any():
        changed = 1 - on if state.on else on
        slack = model.slack(rules.commitment(state), committed)
        model.require("committed", changed[committed] <= slack[committed], steps=np.flatnonzero(committed))
    if state.on and (just_switched or state.starting):
        # The plan before started it a moment ago; stopping it now would make that start a mere blip.
        waiting = max(int(np.searchsorted(grid.starts, rules.starting_until(state, grid.start), "right")), 1)
        slack = model.slack_once(rules.commitment(state).margin)
        model.require("just_started", waiting - cp.sum(on[:waiting]) <= slack)
    if rules.start_cost:
        model.add_cost(rules.start_cost * cp.sum(start))

    if rules.scheduled:
        model.require("schedule", rules.allowed(grid) - on <= model.slack(rules.off_schedule))
    return Switch(on, start, stop)
