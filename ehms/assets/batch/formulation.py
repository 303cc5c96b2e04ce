"""Batches, indexed by the step in which they start. Identical units are counted, and named afterwards.

For each recipe, `start.count` batches start in a step, and `start.size` is their total size.
A batch takes its inputs at its start. Its energy and outputs follow at fixed delays, so they need no rows.

    RECIPE.start.size.min, .max   low · count ≤ size ≤ high · count
    units                         the batches in progress ≤ the number of units

    cost                          Σ (fixed · count[t] + per_size · size[t])

A unit that can pause is planned alone, and by phase: one phase is one step of work. In each step a batch is
`working` on a phase p, or `paused` before it. Both have a count and a size, and the start is phase 0.

    RECIPE.phase_P.count   paused_p[t] + working_p[t] = paused_p[t−1] + working_(p−1)[t−1]
    RECIPE.phase_P.size    the same for their sizes
    RECIPE.finished        Σ paused_p[end] = 0

What is left of a batch in progress has a known size, and a binary `working` for each phase:

    in_progress.phase_P.order   Σ working_p[s] over s ≤ t  ≤  Σ working_(p−1)[s] over s < t
    in_progress.done            Σ working_last[s] over s ≤ t  ≥  1     soft; once the batch is overdue

A unit with standby levels is planned alone too. `parts.switching` gives it `on`, and `parts.phases` the rest.

    units                       the batches in progress ≤ on − the start-ups that reach into the step
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from ehms.assets.batch.physics import Batch, BatchPool, BatchUnit, above_per_kwh
from ehms.assets.batch.readiness import Readiness
from ehms.assets.batch.recipe import Output, Recipe
from ehms.assets.parts.phases.formulation import add_phases, filled, note_peak
from ehms.assets.parts.phases.physics import STANDBY
from ehms.assets.parts.switching.formulation import Switch, switched
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.matrices import delayed, sums
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate, was_equal
from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING


@dataclass(frozen=True, eq=False)
class AtWork:
    """For dependencies: how many units work or start up in each step. A group's first unit has its total."""

    on: Expression
    carried: Array | float
    """How many of them no plan can keep from it, since their batches began before the plan."""


@dataclass(frozen=True, eq=False)
class _Batches:
    """Per step, a number of batches and their total size."""

    count: Expression
    size: Expression


@dataclass(frozen=True, eq=False)
class _Phases:
    """The steps of work in what is left of a batch."""

    fixed_kwh: Array
    """Beyond the standby energy."""
    kwh_per_size: Array
    above_per_kwh: Array
    """By how many kW its work lies above the step's mean, for each kWh of it."""
    is_full: Array
    """Whether the work fills the whole step."""
    outputs: list[tuple[Output, int]]
    """Each with the number of phases after which it is ready."""

    def __len__(self) -> int:
        return len(self.fixed_kwh)


def _phases(
    unit: BatchUnit, recipe: Recipe, progress: float, outputs: list[Output], lateness: float
) -> _Phases:
    steps = unit.steps
    marks = progress + steps.seconds * np.arange(steps.count(recipe.duration - progress) + 1)
    worked = np.diff(np.minimum(marks, recipe.duration))
    fixed, per_size = recipe.kwh(marks)
    ready = [(output, steps.count(output.after - progress)) for output in outputs]
    beyond_standby = fixed - unit.standby_kw * worked / HOUR
    above = above_per_kwh(worked, steps.seconds, lateness)
    return _Phases(beyond_standby, per_size, above, worked > steps.seconds - ROUNDING, ready)


@formulate.register
def formulate_unit(unit: BatchUnit, model: Model) -> None:
    """A unit adds nothing itself: `formulate_pool` does so for all units of its pool."""


@formulate.register
def formulate_pool(pool: BatchPool, model: Model) -> None:
    # A count cannot tell which paused batch has which size, or which unit is warm or held at rest.
    apart = [
        unit
        for unit in pool.units
        if unit.pausable or unit.readiness or unit.is_singled_out or model.snapshot.resting(unit.name).any()
    ]
    together = [unit for unit in pool.units if unit not in apart]
    for units in filter(None, [*([unit] for unit in apart), together]):
        with model.milp.owned_by(units[0].name if len(units) == 1 else pool.name):
            _Group(units, model)


class _Group:
    """Units whose batches are counted together."""

    def __init__(self, units: list[BatchUnit], model: Model) -> None:
        self.units, self.unit, self.model, self.steps = units, units[0], model, len(model.grid)
        self.whole = self.unit.steps.whole(model.grid)
        self.kwh: list[Expression] = []
        self.above_mean: list[Expression] = []
        self.sheddable_kwh: list[Expression] = []
        self.busy: list[Expression] = []
        self.working: list[Expression] = []
        self.starting: list[Expression] = []
        self.free_from = {unit.name: 0 for unit in units}
        for unit in units:
            if batch := unit.state(model.snapshot).batch:
                self._carry(unit, batch)
        carried = model.total([work for work in self._at_work() if not isinstance(work, cp.Expression)]).value
        self.starts: list[_Batches] = []
        for number, recipe in enumerate(self.unit.recipes, 1):
            with model.prefixed(recipe.name):
                self.starts.append(self._plan(number, recipe))
        per_hour, idle_kw = 1 / model.grid.hours, len(units) * self.unit.standby_kw
        if self.unit.readiness:
            ready = self._ready(self.unit.readiness)
            idle_kw = add_phases(model, ready.spent) + self.unit.standby_kw * ready.running(model)
        else:
            model.require("units", model.total(self.busy) <= len(units))
        model.loads.power[self.unit.name] = cp.multiply(per_hour, model.total(self.kwh)) + idle_kw
        if self.unit.readiness:
            note_peak(model, self.unit, ready.spent, self.unit.standby_kw * ready.on, ready.starting(model))
        if self.above_mean:
            of_phases = model.loads.above_mean.get(self.unit.name, 0.0)
            model.loads.above_mean[self.unit.name] = model.total([of_phases, *self.above_mean])
        model.switches[self.unit.name] = AtWork(model.total([*self._at_work(), *self.starting]), carried)
        model.switches |= {unit.name: AtWork(0.0, 0.0) for unit in units[1:]}
        model.loads.headroom[self.unit.name] = cp.multiply(per_hour, model.total(self.sheddable_kwh))
        model.decoding.decoders.append(self._setpoints)

    def _at_work(self) -> list[Expression]:
        return self.working if self.unit.pausable else self.busy

    def _ready(self, readiness: Readiness) -> Switch:
        """Batches need the unit started up."""
        model, name, grid = self.model, self.unit.name, self.model.grid
        variables = switched(readiness.switching, self.unit.readiness_state(model.snapshot), model)
        is_early = grid.starts + model.snapshot.lateness + ROUNDING < variables.ready
        self.starting = [(filled(grid, seconds) > 0) @ begins for seconds, begins in variables.delays]
        self.starting.append(is_early * variables.on[0])
        model.require("units", model.total([*self.busy, *self.starting]) <= variables.on)
        model.decoding.hints.append((variables.on, partial(was_equal, name, STANDBY, 0)))
        model.decoding.derived.setdefault((name, STANDBY), lambda: 1 - model.value(variables.on))
        return variables

    def _batches(self, name: str, recipe: Recipe, most: Array | float, *, integer: bool) -> _Batches:
        """Variables for up to `most` batches in each step."""
        # On a unit with standby levels, when it is ready decides more than which batch comes when.
        priority = -1 if self.unit.readiness else 0
        count = self.model.variable(f"{name}.count", 0, most, integer=integer, priority=priority)
        if recipe.size.low == recipe.size.high:
            return _Batches(count, recipe.size.high * count)
        size = self.model.variable(f"{name}.size", 0, recipe.size.high * len(self.units))
        self.model.require(f"{name}.size.min", size >= recipe.size.low * count)
        self.model.require(f"{name}.size.max", size <= recipe.size.high * count)
        return _Batches(count, size)

    def _yield(self, output: Output, batches: _Batches, after: int) -> None:
        amount = output.share.fixed * batches.count + output.share.per_size * batches.size
        self.model.flows.added[output.store].append(delayed(self.steps, after) @ amount)
        if 0 < after <= self.steps:
            self.model.flows.finishing[output.store].append(amount[self.steps - after])

    def _plan(self, number: int, recipe: Recipe) -> _Batches:
        model, phases = (
            self.model,
            _phases(self.unit, recipe, 0.0, list(recipe.makes), self.model.snapshot.lateness),
        )
        index, allowed = np.arange(self.steps), self.unit.allowed(model.grid) & self.whole
        possible = allowed & (index + len(phases) <= self.steps) & ~model.snapshot.resting(self.unit.name)
        if not self.unit.pausable:
            possible &= sums(index, np.minimum(index + len(phases), self.steps), self.steps) @ allowed == len(
                phases
            )
        start = self._batches("start", recipe, possible * len(self.units), integer=True)
        model.decoding.hints.append((start.count, lambda earlier: self._starts_in(earlier, number)))
        for store, share in recipe.takes.items():
            model.flows.removed[store].append(share.fixed * start.count + share.per_size * start.size)
        model.add_cost(cp.sum(recipe.cost.fixed * start.count + recipe.cost.per_size * start.size))
        if self.unit.pausable:
            self._work(start, phases, 0)
            unfinished = self._chain(start, phases, 1, recipe, allowed)
            model.require("finished", unfinished == 0)
        else:
            self._unbroken(start, phases)
            self.busy.append(delayed(self.steps, 0, np.ones(len(phases))) @ start.count)
            for output, after in phases.outputs:
                self._yield(output, start, after)
        return start

    def _unbroken(self, begins: _Batches, phases: _Phases) -> None:
        """The power of batches that go through their phases without a pause."""
        for kwh, batches in ((phases.fixed_kwh, begins.count), (phases.kwh_per_size, begins.size)):
            self.kwh.append(delayed(self.steps, 0, kwh) @ batches)
            if phases.above_per_kwh.any():
                self.above_mean.append(delayed(self.steps, 0, kwh * phases.above_per_kwh) @ batches)

    def _work(self, batches: _Batches, phases: _Phases, phase: int) -> None:
        kwh = phases.fixed_kwh[phase] * batches.count + phases.kwh_per_size[phase] * batches.size
        self.kwh.append(kwh)
        if above := float(phases.above_per_kwh[phase]):
            self.above_mean.append(above * kwh)
        self.sheddable_kwh.append(kwh * float(phases.is_full[phase]))
        self.busy.append(batches.count)
        self.working.append(batches.count)
        for output, after in phases.outputs:
            if after == phase + 1:
                self._yield(output, batches, 1)

    def _chain(
        self, done: _Batches, phases: _Phases, first: int, recipe: Recipe, allowed: Array
    ) -> Expression:
        """Each phase follows the one before, at once or after a pause. Returns what is left unfinished."""
        model, unfinished, previous = self.model, cp.Constant(0), delayed(self.steps, 1)
        for phase in range(first, len(phases)):
            with model.prefixed(f"phase_{phase}"):
                ends_in_time = np.arange(self.steps) + len(phases) - phase <= self.steps
                working = self._batches("working", recipe, allowed & ends_in_time, integer=True)
                paused = self._batches("paused", recipe, 1, integer=False)
                model.require("count", paused.count + working.count == previous @ (paused.count + done.count))
                model.require("size", paused.size + working.size == previous @ (paused.size + done.size))
            self.busy.append(paused.count)
            self._work(working, phases, phase)
            unfinished, done = unfinished + paused.count[-1], working
        return unfinished

    def _carry(self, unit: BatchUnit, batch: Batch) -> None:
        """A batch in progress. Until the first whole step it goes on as it is."""
        model, recipe, snapshot = self.model, unit.recipe_of(batch), self.model.snapshot
        first, outputs = int(not self.whole[0]), unit.still_to_come(batch)
        for output in outputs:
            model.flows.arriving[output.store] += output.share.of(batch.size)
        progress, one = batch.progress, np.eye(1, self.steps)[0]
        if first:
            if unit.steps.since_boundary(model.grid)[0] <= snapshot.lateness + ROUNDING:
                for output in [output for output in outputs if output.after <= progress + ROUNDING]:
                    self._yield(output, _Batches(one, one * batch.size), 0)
                    outputs.remove(output)
            seconds = model.grid.hours[0] * HOUR
            worked = min(seconds, max(recipe.duration - progress, 0)) * (
                unit.state(snapshot).on or not unit.pausable
            )
            fixed, per_size = recipe.kwh(np.array([progress, progress + worked]))
            kwh = (fixed[0] + per_size[0] * batch.size - unit.standby_kw * worked / HOUR) * one
            self.kwh.append(kwh)
            if above := float(above_per_kwh(np.array(worked), seconds, snapshot.lateness)):
                self.above_mean.append(above * kwh)
            self.sheddable_kwh.append(kwh * (unit.pausable and worked > seconds - ROUNDING))
            self.working.append(one * (worked > 0))
            progress += worked
        phases, begin = (
            _phases(unit, recipe, progress, outputs, snapshot.lateness),
            delayed(self.steps, first) @ one,
        )
        batches = _Batches(begin, begin * batch.size)
        for output, after in phases.outputs:
            if not (after and unit.pausable):
                self._yield(output, batches, after)
        if unit.pausable and len(phases):
            self._carry_pausable(unit, batch, phases, begin)
            return
        self._unbroken(batches, phases)
        self.free_from[unit.name] = first + len(phases)
        self.busy.append((np.arange(self.steps) < first + len(phases)) * 1.0)

    def _carry_pausable(self, unit: BatchUnit, batch: Batch, phases: _Phases, begin: Array) -> None:
        model, ready = self.model, np.cumsum(begin)
        # It is due within one horizon of its start, or each new plan could leave it paused for longer.
        overdue = model.grid.ends >= min(batch.started + model.grid.end - model.grid.start, model.grid.end)
        for phase in range(len(phases)):
            count = model.binary(f"in_progress.phase_{phase}.working", unit.allowed(model.grid) & self.whole)
            model.require(f"in_progress.phase_{phase}.order", cp.cumsum(count) <= ready)
            self._work(_Batches(count, count * batch.size), phases, phase)
            self.busy.pop()
            ready = delayed(self.steps, 1) @ cp.cumsum(count)
        self.busy.append(1 - ready)
        left = model.slack(SoftConstraint(unit.name, "a paused batch is not finished", Rank.OUTLOOK, "", 1.0))
        model.require("in_progress.done", left >= cp.multiply(overdue, 1 - cp.cumsum(count)))

    def _starts_in(self, earlier: Setpoints, number: int) -> Array:
        """For a warm start: how many batches of a recipe another plan starts in each step."""
        starts = np.zeros(self.steps)
        for unit in self.units:
            of_unit = earlier.get(unit.name)
            if of_unit is None:
                return starts + np.nan
            latest = np.maximum.accumulate(
                np.maximum(of_unit["batch"], unit.state(self.model.snapshot).number)
            )
            starts += np.minimum(np.diff(latest, prepend=unit.state(self.model.snapshot).number), 1) * (
                of_unit["recipe"] == number
            )
        return starts

    def _setpoints(self) -> Setpoints:
        """Hand each start to the unit that has been free the longest."""
        snapshot, free_from, setpoints = self.model.snapshot, dict(self.free_from), {}
        for unit in self.units:
            safe = unit.safe_setpoints(snapshot)
            of_unit = setpoints[unit.name] = {
                name: np.full(self.steps, float(value)) for name, value in safe.items() if name != STANDBY
            }
            of_unit["on"][free_from[unit.name] :] = 0
        counts = np.array([start.count.value for start in self.starts]).round().astype(int)
        for step, index in zip(*np.nonzero(counts.T), strict=True):
            recipe = self.unit.recipes[index]
            size = np.clip(
                self.starts[index].size.value[step] / counts[index, step], recipe.size.low, recipe.size.high
            )
            for _ in range(counts[index, step] if size > 0 or _matters_when_empty(recipe, self.unit) else 0):
                name = min(free_from, key=free_from.__getitem__)
                of_unit, free_from[name] = setpoints[name], step + self.unit.steps.count(recipe.duration)
                of_unit["batch"][step:] += 1
                of_unit["recipe"][step:] = index + 1
                of_unit["size"][step:] = size
                of_unit["on"][step : free_from[name]] = 1
        if self.unit.pausable:
            setpoints[self.unit.name]["on"] = np.round(self.model.value(self.model.total(self.working)))
        return setpoints


def _matters_when_empty(recipe: Recipe, unit: BatchUnit) -> bool:
    """Whether a batch of size zero has any effect. One that has none is not sent to the plant."""
    shares = [*recipe.takes.values(), *(output.share for output in recipe.makes), *recipe.power]
    return unit.pausable or bool(unit.standby_kw) or any(share.fixed for share in shares)
