from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from ehms.assets.parts.switching.state import RestState, SwitchState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Signal
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid

# The setpoint and the signal that give the standby level by its number. 0 is none: the machine is on.
STANDBY = "standby"
# The deepest standby level, which a machine's own `startup` and `shutdown` describe.
OFF = "off"
# A wait that began late may end on a step's boundary, if it lacks no more than this share.
_TOLERATED_SHARE = 0.1


def tolerated(seconds: float, snapshot: Snapshot) -> float:
    """By how much a wait of this length, which began before the plan, may be cut short."""
    return min(snapshot.lateness, _TOLERATED_SHARE * seconds) + TIME_TOLERANCE


@dataclass(frozen=True, eq=False)
class Phase:
    """A time in which a machine draws, takes and makes this, in place of what it does at work."""

    time: float = 0.0
    kw: float = 0.0
    cost: float = 0.0
    takes: Mapping[str, float] = field(default_factory=dict)
    makes: Mapping[str, float] = field(default_factory=dict)
    """These two are per store, and per hour."""


# Phases, each with the share of each step that it fills.
Spent: TypeAlias = list[tuple[Phase, Array]]


def share_before(grid: TimeGrid, moment: Array | Instant) -> Array:
    """The share of each step that lies before a moment."""
    return np.asarray(np.clip((moment - grid.starts) / (grid.ends - grid.starts), 0, 1))


def least_share(snapshot: Snapshot) -> Array:
    """A phase that fills no more of a step than this only ran late, and counts towards no peak."""
    return np.minimum((snapshot.lateness + TIME_TOLERANCE) / np.diff(snapshot.grid.edges), 1 / 3)


def segments(values: Array) -> Iterator[tuple[int, int]]:
    """The first index of each stretch of equal values, and the index after its last."""
    return pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)])


def add_phases(result: SimulationResult, spent: Spent) -> Array:
    """Add the phases' flows to the stores, and return their power."""
    kw = result.zeros()
    for phase, share in spent:
        kw += phase.kw * share
        for flows, totals in ((phase.takes, result.flows.taken), (phase.makes, result.flows.made)):
            for store, per_hour in flows.items():
                totals[store] += per_hour * share
    return kw


def note_peak(result: SimulationResult, asset: str, spent: Spent, work_kw: Array, working: Array) -> None:
    """A connection or a circuit must carry each phase's power, though it fills only a part of a step."""
    least, mean_kw = least_share(result.snapshot), result.loads.power[asset]
    parts: list[tuple[Array | float, Array]] = [
        (work_kw, working),
        *((phase.kw, share) for phase, share in spent),
    ]
    peak_kw = np.max([np.where(share > least, kw, mean_kw) for kw, share in parts], axis=0)
    result.loads.above_mean[asset] = np.maximum(peak_kw - mean_kw, 0)


def raise_ratings(taken: dict[str, float], made: dict[str, float], phases: Iterable[Phase]) -> None:
    """Make a machine's `most_taken` and `most_made` cover these phases too."""
    for phase in phases:
        for flows, most in ((phase.takes, taken), (phase.makes, made)):
            for store, per_hour in flows.items():
                most[store] = max(most.get(store, 0.0), per_hour)


@dataclass(frozen=True, eq=False)
class Level:
    """A way to rest, with the way there and the way back."""

    name: str
    held: Phase
    shutdown: Phase
    startups: tuple[tuple[float, Phase], ...]
    """Each with the seconds of rest from which it applies. They rise from 0."""

    def startup(self, rest: float) -> Phase:
        return next(phase for after, phase in reversed(self.startups) if rest >= after - TIME_TOLERANCE)


@dataclass(eq=False)
class Course:
    """What follows from a machine's being on, or at a standby level, in each step."""

    runs_from: Array
    """For each step that it is on, the moment from which it really runs."""
    stopping: Array
    """The share of each step that a shut-down fills."""
    rest: RestState
    spent: Spent = field(default_factory=list)
    costs: list[tuple[str, float]] = field(default_factory=list)
    broken: list[tuple[str, int]] = field(default_factory=list)
    """Rules, each with the step in which it is broken."""


@dataclass(frozen=True, eq=False)
class Phases:
    levels: tuple[Level, ...]
    """From the shallowest, which has the number 1, to the deepest."""

    def __iter__(self) -> Iterator[Phase]:
        for level in self.levels:
            yield from (level.held, level.shutdown, *(phase for _, phase in level.startups))

    @property
    def longest_startup(self) -> float:
        return max(phase.time for level in self.levels for _, phase in level.startups)

    @property
    def most_kw(self) -> float:
        return max(phase.kw for phase in self)

    def signal(self, zero: str) -> Signal:
        numbers = ", ".join(f"{number} {level.name}" for number, level in enumerate(self.levels, 1))
        return Signal(f"its standby level: 0 {zero}, {numbers}", kind="integer")

    def activity(self, values: Mapping[str, Any], is_on: bool) -> str | None:
        """None while it runs, and while it is plainly off."""
        if is_on:
            return "start-up" if values.get("starting") else None
        level = self.levels[round(values.get(STANDBY, 1)) - 1]
        return "shut-down" if values.get("stopping") else None if level.name == OFF else level.name

    def rest(self, state: SwitchState) -> RestState:
        return state.rest_state or RestState(stopped=state.rested_since if state.starting else state.since)

    def number(self, rest: RestState) -> int:
        names = [level.name for level in self.levels]
        return names.index(rest.level) + 1 if rest.level in names else len(names)

    def level(self, rest: RestState) -> Level:
        return self.levels[self.number(rest) - 1]

    def shallowest(self, state: SwitchState) -> int:
        """The shallowest level that it can go to now. It is the safe one, since every other lies open."""
        return 1 if state.runs else self.number(self.rest(state))

    def startup(self, rest: RestState, moment: Instant) -> Phase:
        """The start-up that a command at this moment sets off."""
        return self.level(rest).startup(np.inf if rest.stopped is None else moment - rest.stopped)

    def shutdown_end(self, rest: RestState) -> Instant:
        return -np.inf if rest.entered is None else rest.entered + self.level(rest).shutdown.time

    def locked(self, state: SwitchState, snapshot: Snapshot) -> Array:
        """The steps in which a shut-down from before the plan keeps it at its level."""
        rest, starts = self.rest(state), snapshot.grid.starts
        end = -np.inf if state.on else self.shutdown_end(rest)
        nearly_over = starts >= end - tolerated(self.level(rest).shutdown.time, snapshot)
        return np.asarray((starts < end - TIME_TOLERANCE) & ~(nearly_over & (snapshot.grid.ends >= end)))

    def numbers(self, on: Array, told: Array | None) -> Array:
        """For each step: 0 while it is on, or else its level."""
        return np.where(on, 0, 1 if told is None else np.clip(told, 1, len(self.levels))).astype(int)

    def actual(self, state: SwitchState, on: Array, reported: Array, commanded: float) -> Array:
        """Without a report it is taken to follow its command, as far as it can."""
        assumed = max(commanded, self.shallowest(state))
        return self.numbers(on > 0.5, np.where(reported > 0, np.round(reported), assumed))

    def course(
        self, snapshot: Snapshot, state: SwitchState, numbers: Array, ready: Instant, reported: Array | None
    ) -> Course:
        """A start-up from before the grid ends at `ready`, unless `reported` tells when the machine ran."""
        grid, steps = snapshot.grid, np.arange(len(numbers))
        course = Course(np.full(len(grid), -np.inf), np.zeros(len(grid)), self.rest(state))
        was_on, has_run = state.on, state.runs
        for first, after in segments(numbers):
            number, now, within = (
                numbers[first],
                float(grid.starts[first]),
                (steps >= first) & (steps < after),
            )
            goes_on = first == 0 and number == (0 if was_on else self.number(course.rest))
            if not (goes_on or was_on):
                self._leave_level(course, snapshot, state, first)
            if number == 0:
                startup = self.startup(course.rest, min(state.since or now, now) if goes_on else now)
                course.costs += [] if goes_on else [("starts", startup.cost)]
                timed = ready if goes_on else now + startup.time
                course.runs_from[within] = timed if reported is None else reported[within]
                course.spent.append((startup, within * share_before(grid, course.runs_from)))
                has_run = (goes_on and state.runs) or course.runs_from[within].min() <= grid.edges[after]
            else:
                level = self.levels[number - 1]
                if not goes_on:
                    if not has_run and number < self.number(course.rest):
                        course.broken.append(("goes to a shallower standby level without a start", first))
                    stopped = now if has_run else course.rest.stopped
                    course.rest = RestState(level=level.name, entered=now, stopped=stopped)
                    course.costs.append(("stops", level.shutdown.cost))
                stopping = within * share_before(grid, self.shutdown_end(course.rest))
                course.spent += [(level.shutdown, stopping), (level.held, within - stopping)]
                course.stopping, has_run = course.stopping + stopping, False
            was_on = number == 0
        return course

    def _leave_level(self, course: Course, snapshot: Snapshot, state: SwitchState, step: int) -> None:
        is_earlier = not state.on and course.rest == self.rest(state)
        is_over = snapshot.grid.starts[step] >= self.shutdown_end(course.rest) - TIME_TOLERANCE
        if self.locked(state, snapshot)[step] if is_earlier else not is_over:
            course.broken.append(("breaks off its shut-down", step))

    def settle(
        self, result: SimulationResult, asset: str, on: Array, state: SwitchState, course: Course
    ) -> None:
        """Note a course's costs and broken rules, and show it in the plan."""
        for line, cost in course.costs:
            if cost:
                result.bill.costs[line] += cost
        for rule, step in course.broken:
            result.checks.break_rule(asset, rule, step)
        if (told := result.setpoints[asset].get(STANDBY)) is not None:
            result.checks.forbid(
                asset, "is told a standby level that it cannot have", told != self.numbers(on, told)
            )
            result.report.outputs[asset][STANDBY] = self.numbers(on, told) * 1.0
        result.show(asset, "starting", on * share_before(result.grid, course.runs_from), "")
        result.show(asset, "stopping", course.stopping, "")
        for is_made, store, flow in self.unstoppable(result.snapshot, state):
            (result.flows.unstoppable_in if is_made else result.flows.unstoppable_out)[store] += flow

    def unstoppable(self, snapshot: Snapshot, state: SwitchState) -> Iterator[tuple[bool, str, Array]]:
        """What flows if it comes to rest now: whether that is made or taken, the store, and the flow."""
        if any(phase.takes or phase.makes for level in self.levels for phase in (level.held, level.shutdown)):
            at_rest = np.full(len(snapshot.grid), self.shallowest(state))
            for phase, share in self.course(snapshot, state, at_rest, -np.inf, None).spent:
                yield from ((False, store, flow * share) for store, flow in phase.takes.items())
                yield from ((True, store, flow * share) for store, flow in phase.makes.items())
