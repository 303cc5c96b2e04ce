"""A machine's way through its standby levels and phases, on `on`, `start` and `stop` of `parts.switching`.

Level l has a binary at_l. With one level that is 1 − on, `enter` is `stop`, and its `start` is the machine's.

one_level       Σ at_l = 1 − on
LEVEL.switch    enter_l[t] − start_l[t] − deeper_l[t] = at_l[t] − at_l[t−1]
LEVEL.leave     start_l + deeper_l ≤ 1 − at_l
LEVEL.reach     Σ enter_m over m ≤ l  ≤  stop + Σ deeper_m over m < l       so it only goes deeper
starts          Σ start_l = start
LEVEL.shutdown  Σ enter_l[s] ≤ at_l[t]     over t and the steps s whose shut-down reaches into t
locked          at_l[t] ≥ 1                while a shut-down from before the plan goes on

A level with several start-ups splits start_l among them. For the rest a after which start-up k applies,
`colder` is the sum of the starts from k on, and `warmer` is the sum of those before k.

LEVEL.startups        Σ start_lk = start_l
LEVEL.colder_K        Σ colder[t] ≤ 1 − on[s]    over the steps t that begin less than a after s ends
LEVEL.warmer_K        warmer[t] ≤ Σ stop[s]      over the steps s that began less than a before t;
                                                 plus 1 while a rest from before the plan is shorter than a

A phase begins with its event and lasts a fixed time, so its power and its flows need no rows. A limit that
holds at every moment sees the step's peak, which lies `above_mean`:

peak.work       power + above_mean ≥ the power at work     unless phases fill the whole step
peak.phase_N    power + above_mean ≥ the phase's power     if it reaches into the step
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.parts.phases.physics import STANDBY, Level, Phase, Phases, least_share, share_before
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.milp.matrices import sums
from ehms.milp.model import Expression
from ehms.plugin.capabilities import Electrical
from ehms.plugin.model import Model, was_equal
from ehms.series.grid import Array, TimeGrid

# Phases, each with the steps in which it begins.
ByPhase: TypeAlias = list[tuple[Phase, Expression]]


@dataclass(frozen=True, eq=False)
class Occupancy:
    """How something fills each step."""

    share: Expression
    some: Expression
    whole: Expression
    """Whether it fills enough of the step to count towards a peak, and whether it leaves no such part."""

    @classmethod
    def of(cls, model: Model, shares: Any, events: Expression) -> Self:
        """`shares` is the matrix from the events to the share of each step that they fill."""
        shares, least = sp.coo_array(shares), least_share(model.snapshot)
        is_some, is_whole = shares.data > least[shares.row], 1 - shares.data <= least[shares.row]
        matrices = (
            sp.csr_array((data * 1.0, shares.coords), shares.shape)
            for data in (shares.data, is_some, is_whole)
        )
        return cls(*(matrix @ events for matrix in matrices))

    @classmethod
    def total(cls, model: Model, parts: Sequence[Self]) -> Self:
        """Of things of which at most one reaches into a step."""
        return cls(
            *(model.total([getattr(part, key) for part in parts]) for key in ("share", "some", "whole"))
        )

    def rest_of(self, binary: Expression) -> "Occupancy":
        return Occupancy(binary - self.share, binary - self.whole, binary - self.some)


Spent: TypeAlias = list[tuple[Phase, Occupancy]]


def filled(grid: TimeGrid, seconds: float, delay: float = 0.0) -> Any:
    """The sparse matrix from the step that sets off a phase to the share of each step that it fills."""
    begins = grid.starts[:, None] + delay
    shares = (share_before(grid, begins + seconds) - share_before(grid, begins)).T
    return sp.csr_array(np.where(shares * (grid.ends - grid.starts)[:, None] > TIME_TOLERANCE, shares, 0))


def recent(grid: TimeGrid, seconds: float) -> Any:
    """The sparse matrix that adds up each step, and those that began less than so long before it."""
    steps = np.arange(len(grid))
    first = np.minimum(np.searchsorted(grid.starts, grid.starts - seconds + TIME_TOLERANCE), steps)
    return sums(first, steps + 1, len(grid))


def add_phases(model: Model, spent: Spent) -> Expression:
    """Add the phases' flows to the stores, and return their power."""
    for phase, time in spent:
        for flows, totals in ((phase.takes, model.flows.taken), (phase.makes, model.flows.made)):
            for store, per_hour in flows.items():
                totals[store].append(per_hour * time.share)
    return model.total([phase.kw * time.share for phase, time in spent if phase.kw])


def note_peak(model: Model, asset: Electrical, spent: Spent, work_kw: Expression, lost: Occupancy) -> None:
    """`work_kw` is its power at work, also in the steps that it has `lost` to its phases."""
    least, most = (float(np.max(kw)) for kw in asset.power_range(model.snapshot))
    above = model.loads.above_mean[asset.name] = model.variable("above_mean", 0, 2 * (most - least))
    peak_kw = model.loads.power[asset.name] + above
    model.require("peak.work", peak_kw >= work_kw - 2 * (most - least) * lost.whole)
    for index, (phase, time) in enumerate(spent):
        if phase.kw > least:
            model.require(f"peak.phase_{index}", peak_kw >= least + (phase.kw - least) * time.some)


@dataclass(eq=False)
class PhaseTerms:
    """Formulates a machine's standby levels, shut-downs and start-ups."""

    asset: str
    phases: Phases
    state: SwitchState
    model: Model
    on: Expression
    stop: Expression
    startups: ByPhase = field(default_factory=list)
    """Each start-up, with the steps in which it begins."""
    spent: Spent = field(default_factory=list)
    settled: list[Expression] = field(default_factory=list)
    """For each level, whether the machine is there at the plan's end, with its shut-down over."""

    def formulate(self, start: Expression, ready: float) -> None:
        """`ready` is when a start-up from before the plan ends."""
        model, phases, state, grid = self.model, self.phases, self.state, self.model.grid
        rest = phases.rest(state)
        for level, (at, enter, started) in zip(phases.levels, self._levels(start), strict=True):
            stops = [Occupancy.of(model, filled(grid, level.shutdown.time), enter)]
            unfinished = (grid.starts + level.shutdown.time > grid.end + TIME_TOLERANCE) @ enter
            if level is phases.level(rest) and not state.on:
                end, locked = phases.shutdown_end(rest), phases.locked(state, model.snapshot)
                stops.append(Occupancy.of(model, sp.diags_array(share_before(grid, end)), at))
                unfinished = unfinished + (end > grid.end + TIME_TOLERANCE) * at[-1]
                if locked.any():
                    model.require("locked", at[locked] >= 1, steps=np.flatnonzero(locked))
            with model.prefixed(level.name):
                model.require("shutdown", recent(grid, level.shutdown.time) @ enter <= at)
                self.startups += self._startups(level, started)
            model.add_cost(level.shutdown.cost * cp.sum(enter))
            stopping = Occupancy.total(model, stops)
            self.spent += [(level.shutdown, stopping), (level.held, stopping.rest_of(at))]
            self.settled.append(at[-1] - unfinished)
        for startup, begins in self.startups:
            model.add_cost(startup.cost * cp.sum(begins))
            self.spent.append((startup, Occupancy.of(model, filled(grid, startup.time), begins)))
        if state.starting:
            startup = phases.startup(rest, min(state.since or grid.start, grid.start))
            self.spent.append((startup, Occupancy.of(model, share_before(grid, ready)[:, None], self.on[:1])))
        for is_made, store, flow in phases.unstoppable(model.snapshot, state):
            (model.flows.unstoppable_in if is_made else model.flows.unstoppable_out)[store].append(flow)

    def _levels(self, start: Expression) -> list[tuple[Expression, Expression, Expression]]:
        """For each level: the steps at it, those in which it is entered, and those with a start from it."""
        model, phases, state = self.model, self.phases, self.state
        if len(phases.levels) == 1:
            return [(1 - self.on, self.stop, start)]
        present, is_later = 0 if state.on else phases.shallowest(state), np.arange(len(model.grid)) > 0
        levels, may_enter = [], self.stop
        for number, level in enumerate(phases.levels, 1):
            with model.prefixed(level.name):
                at = model.binary("at", is_later | (number >= phases.shallowest(state)))
                enter, started, deeper = (model.variable(name, 0, 1) for name in ("enter", "start", "deeper"))
                model.require("switch", enter - started - deeper == at - model.before(at, number == present))
                model.require("leave", started + deeper <= 1 - at)
                model.require("reach", enter <= may_enter)
            may_enter = may_enter - enter + deeper
            model.decoding.hints.append((at, partial(was_equal, self.asset, STANDBY, number)))
            model.decoding.states.setdefault(self.asset, []).append(at)
            levels.append((at, enter, started))
        model.require("one_level", model.total([at for at, *_ in levels]) == 1 - self.on)
        model.require("starts", model.total([started for *_, started in levels]) == start)
        numbers = model.total([number * at for number, (at, *_) in enumerate(levels, 1)])
        model.decoding.derived[self.asset, STANDBY] = lambda: model.value(numbers)
        return levels

    def _startups(self, level: Level, started: Expression) -> ByPhase:
        model, state, grid = self.model, self.state, self.model.grid
        if len(level.startups) == 1:
            return [(level.startups[0][1], started)]
        steps, stopped = np.arange(len(grid)), self.phases.rest(state).stopped
        # The longest rest that a start in each step can follow.
        longest = grid.starts - (grid.start if state.runs else -np.inf if stopped is None else stopped)
        # A stop that breaks off a start-up begins no new rest.
        stops = cp.multiply((steps > 0) | (not state.starting), self.stop)
        kinds = [
            model.variable(f"startup_{index}", 0, longest >= after - TIME_TOLERANCE)
            for index, (after, _) in enumerate(level.startups)
        ]
        model.require("startups", model.total(kinds) == started)
        for index, (after, _) in enumerate(level.startups[1:], 1):
            too_soon = sums(
                steps + 1, np.searchsorted(grid.starts, grid.ends + after - TIME_TOLERANCE), len(grid)
            )
            model.require(f"colder_{index}", too_soon @ model.total(kinds[index:]) <= 1 - self.on)
            is_short: Array = longest < after - TIME_TOLERANCE
            model.require(
                f"warmer_{index}", model.total(kinds[:index]) <= recent(grid, after) @ stops + is_short
            )
        return [(phase, kind) for (_, phase), kind in zip(level.startups, kinds, strict=True)]
