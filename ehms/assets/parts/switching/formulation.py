"""Unit commitment: a binary `on`, with `start` and `stop` between 0 and 1. `on` is 0 outside the window.

switch        start[t] − stop[t] = on[t] − on[t−1]
min_run       Σ start[s] ≤ on[t]       over t and the steps s that began less than min_run before t
min_rest      Σ stop[s] ≤ 1 − on[t]    over t and the steps s that began less than min_rest before t
max_run       on[t] ≤ Σ start[s]       over the steps s ≤ t that began at most max_run before t ends;
                                       plus 1 while a run from before the plan may still go on
committed     on[t] = on[−1]           soft; until a run or rest from before the plan is long enough
just_started  on[0] ≥ 1                soft; if the machine was started a moment ago, and until it runs
starting      on[t] ≥ on[0]            while a start from before the plan goes on
schedule      on[t] ≥ 1                soft; within the schedule
final         on[end] = as asked       soft; with its start-up over, or its shut-down to the level asked for

cost          start_cost · Σ start[t] + stop_cost · Σ stop[t]

`parts.phases` splits the starts by their start-up, and `parts.daily` adds the limits on a day.

A start delay lengthens min_run and max_run, and takes a share of each step that it reaches into. A delay d
is one step t with one such share; `delayed[d]` is the sum of the starts that cause it, so 0 or 1. What the
machine makes or draws in t is x[t] − Σ share[d] · lost[d], for an x between `least` and `most`:

NAME.delayed_min, _max     least · delayed[d] ≤ lost[d] ≤ most · delayed[d]
NAME.running_min, _max     least · (on[t] − Σ delayed[d]) ≤ x[t] − Σ lost[d] ≤ most · (on[t] − Σ delayed[d])
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.parts.daily.formulation import formulate_daily
from ehms.assets.parts.phases.formulation import Occupancy, PhaseTerms, Spent, add_phases, filled, recent
from ehms.assets.parts.phases.physics import share_before
from ehms.assets.parts.switching.physics import Machine, Switching, SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.matrices import sums
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model


@dataclass(frozen=True, eq=False)
class Switch:
    on: Variable
    start: Variable
    stop: Variable
    delays: list[tuple[float, Expression]] = field(default_factory=list)
    """The starts, split by the seconds that they take."""
    ready: float = -np.inf
    """When a start from before the plan is over."""
    spent: Spent = field(default_factory=list)
    """If it has phases, the time of each."""

    def starting(self, model: Model) -> Occupancy:
        """The time that its starts take."""
        grid = model.grid
        starts = [
            Occupancy.of(model, filled(grid, seconds), begins) for seconds, begins in self.delays if seconds
        ]
        if self.ready > grid.start:
            starts.append(Occupancy.of(model, share_before(grid, self.ready)[:, None], self.on[:1]))
        return Occupancy.total(model, starts)

    def running(self, model: Model) -> Expression:
        """The share of each step in which the machine really runs."""
        takes_time = self.ready > model.grid.start or any(seconds for seconds, _ in self.delays)
        return self.on - self.starting(model).share if takes_time else self.on

    def between_runs(self, model: Model, running: Expression, standby_kw: float) -> Expression:
        """Its power in the time that it does not run. This adds what it takes and makes meanwhile."""
        return add_phases(model, self.spent) if self.spent else standby_kw * (1 - running)


class StartDelay:
    """Takes the time that a machine needs to start out of what it makes and draws."""

    def __init__(self, machine: Machine, variables: Switch, model: Model) -> None:
        self.model, self.on, grid = model, variables.on, model.grid
        self.running = variables.running(model)
        """The share of each step in which the machine really runs."""
        causes = [(filled(grid, seconds).tocoo(), begins) for seconds, begins in variables.delays if seconds]
        if variables.ready > grid.start:
            causes.append((sp.coo_array(share_before(grid, variables.ready)[:, None]), self.on[:1]))
        self.steps = np.zeros(0, int)
        if not causes:
            return
        # The rows min_run allow at most one start among the steps whose delay reaches into a step.
        reached = sp.hstack([shares for shares, _ in causes], format="coo")
        delays, rows = np.unique(np.column_stack([reached.row, reached.data]), axis=0, return_inverse=True)
        self.steps = delays[:, 0].astype(int)
        by_start = sp.csr_array(
            (np.ones(reached.nnz), (rows.ravel(), reached.col)), (len(delays), reached.shape[1])
        )
        self.delayed = by_start @ cp.hstack([begins for _, begins in causes])
        self.by_step = sums(self.steps, self.steps + 1, len(grid)).T.tocsr()
        self.lost_shares = self.by_step @ sp.diags_array(delays[:, 1])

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
    rules, state = machine.switching, machine.state(model.snapshot)
    variables = model.switches[machine.name] = switched(rules, state, model, machine.counts_switchings)
    model.setpoints[machine.name]["on"] = variables.on
    return variables


def switched(rules: Switching, state: SwitchState, model: Model, counts_switchings: bool = False) -> Switch:
    """The same for anything that is on or off, such as one power state of a load.

    `counts_switchings`: the caller builds on `start` and `stop`, so that no relaxation may leave them loose.
    """
    grid, lateness = model.grid, model.snapshot.lateness
    steps = np.arange(len(grid))

    allowed = rules.allowed(grid)
    just_switched = state.since is not None and grid.start - state.since < lateness
    if not state.on and just_switched:
        allowed[0] = False  # stopped a moment ago: starting again at once would only wear it
    # The rows min_run and min_rest leave `start` and `stop` no value but 0 or 1, so they need not be integer.
    on = model.binary("on", allowed)
    start, stop = model.variable("start", 0, 1), model.variable("stop", 0, 1)
    is_free = not (counts_switchings or rules.counts_switchings)
    model.require("switch", start - stop == on - model.before(on, state.on), deferred=is_free)
    ready, terms = rules.starting_until(state, grid.start), None
    delays: list[tuple[float, Expression]] = [(rules.start_delay, start)]
    if rules.phases:
        terms = PhaseTerms(rules.asset, rules.phases, state, model, on, stop)
        terms.formulate(start, ready)
        delays = [(startup.time, begins) for startup, begins in terms.startups]
    variables = Switch(on, start, stop, delays, ready, terms.spent if terms else [])
    may_wait = not (counts_switchings or rules.start_delay or rules.phases)
    running_on = sum(recent(grid, seconds + rules.min_run) @ begins for seconds, begins in delays)
    model.require("min_run", running_on <= on, deferred=may_wait)
    model.require("min_rest", recent(grid, rules.min_rest) @ stop <= 1 - on, deferred=may_wait)
    if len(starting := np.flatnonzero(grid.starts < ready - TIME_TOLERANCE)) > 1:
        model.require("starting", on[starting] >= on[0], steps=starting)

    if rules.max_run is not None:
        latest = grid.ends - rules.max_run - TIME_TOLERANCE
        recent_starts = sum(
            sums(np.searchsorted(grid.starts, latest - seconds), steps + 1, len(grid)) @ begins
            for seconds, begins in delays
        )
        until = (rules.began(state, grid.start) or grid.start) + rules.max_run + lateness + TIME_TOLERANCE
        goes_on = on[0] if state.starting else state.on
        model.require("max_run", on <= recent_starts + goes_on * (grid.ends <= until))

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
    if rules.stop_cost:
        model.add_cost(rules.stop_cost * cp.sum(stop))

    if rules.scheduled:
        model.require("schedule", rules.allowed(grid) - on <= model.slack(rules.off_schedule))
    if rules.daily:
        formulate_daily(rules.daily, state.day_count, variables.running(model), start, model)
    if final := rules.final:
        reached = terms.settled[final.level - 1] if terms and final.level else 1 - on[-1]
        if final.running:
            late = [
                (grid.starts + seconds > grid.end + TIME_TOLERANCE) @ begins for seconds, begins in delays
            ]
            reached = on[-1] - sum(late) - (ready > grid.end + TIME_TOLERANCE) * on[0]
        model.require("final", reached >= 1 - model.slack_once(final.missed))
    return variables
