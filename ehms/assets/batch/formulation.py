"""Batches indexed by their start, or by phase where they can pause. Like units are counted, not named."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ehms.assets.batch.physics import Batch, BatchPool, BatchUnit
from ehms.assets.batch.recipe import Output, Recipe
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.matrices import delayed, sums
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate
from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING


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
    is_full: Array
    outputs: list[tuple[Output, int]]
    """Each with the number of phases after which it is ready."""

    def __len__(self) -> int:
        return len(self.fixed_kwh)


def _phases(unit: BatchUnit, recipe: Recipe, progress: float, outputs: list[Output]) -> _Phases:
    steps = unit.steps
    marks = progress + steps.seconds * np.arange(steps.count(recipe.duration - progress) + 1)
    worked = np.diff(np.minimum(marks, recipe.duration))
    fixed, per_size = recipe.kwh(marks)
    ready = [(output, steps.count(output.after - progress)) for output in outputs]
    return _Phases(
        fixed - unit.standby_kw * worked / HOUR, per_size, worked > steps.seconds - ROUNDING, ready
    )


@formulate.register
def formulate_unit(unit: BatchUnit, model: Model) -> None:
    """Its pool formulates it."""


@formulate.register
def formulate_pool(pool: BatchPool, model: Model) -> None:
    # Counting cannot tell which paused batch has which size.
    apart = [unit for unit in pool.units if unit.pausable or model.snapshot.resting(unit.name).any()]
    for units in filter(
        None, [*([unit] for unit in apart), [unit for unit in pool.units if unit not in apart]]
    ):
        _Group(units, model)


class _Group:
    def __init__(self, units: list[BatchUnit], model: Model) -> None:
        self.units, self.unit, self.model, self.steps = units, units[0], model, len(model.grid)
        self.whole = self.unit.steps.whole(model.grid)
        self.kwh: list[Expression] = []
        self.spare_kwh: list[Expression] = []
        self.busy: list[Expression] = []
        self.working: list[Expression] = []
        self.free_from = {unit.name: 0 for unit in units}
        for unit in units:
            if batch := unit.state(model.snapshot).batch:
                self._carry(unit, batch)
        self.starts = [self._plan(number, recipe) for number, recipe in enumerate(self.unit.recipes, 1)]
        model.require(model.total(self.busy) <= len(units))
        per_hour = 1 / model.grid.hours
        model.loads.power[self.unit.name] = (
            cp.multiply(per_hour, model.total(self.kwh)) + len(units) * self.unit.standby_kw
        )
        model.loads.headroom[self.unit.name] = cp.multiply(per_hour, model.total(self.spare_kwh))
        model.decoding.decoders.append(self._setpoints)

    def _sized(self, count: Variable, recipe: Recipe) -> _Batches:
        if recipe.size.low == recipe.size.high:
            return _Batches(count, recipe.size.high * count)
        size = self.model.variable(0, recipe.size.high * len(self.units))
        self.model.require(size >= recipe.size.low * count, size <= recipe.size.high * count)
        return _Batches(count, size)

    def _yield(self, output: Output, lot: _Batches, after: int) -> None:
        amount = output.share.fixed * lot.count + output.share.per_size * lot.size
        self.model.flows.added[output.store].append(delayed(self.steps, after) @ amount)

    def _plan(self, number: int, recipe: Recipe) -> _Batches:
        model, phases = self.model, _phases(self.unit, recipe, 0.0, list(recipe.makes))
        index, allowed = np.arange(self.steps), self.unit.allowed(model.grid) & self.whole
        # All its outputs must arrive within the plan, the last of them in the step after its work.
        possible = allowed & (index + len(phases) < self.steps) & ~model.snapshot.resting(self.unit.name)
        if not self.unit.pausable:
            possible &= sums(index, np.minimum(index + len(phases), self.steps), self.steps) @ allowed == len(
                phases
            )
        start = self._sized(model.variable(0, possible * len(self.units), integer=True), recipe)
        model.decoding.hints.append((start.count, lambda earlier: self._starts_in(earlier, number)))
        for store, share in recipe.takes.items():
            model.flows.removed[store].append(share.fixed * start.count + share.per_size * start.size)
        model.add_cost(cp.sum(recipe.cost.fixed * start.count + recipe.cost.per_size * start.size))
        if self.unit.pausable:
            self._work(start, phases, 0)
            unfinished = self._chain(start, phases, 1, recipe, allowed & (index + 1 < self.steps))
            model.require(unfinished == 0)
        else:
            self.kwh.append(delayed(self.steps, 0, phases.fixed_kwh) @ start.count)
            self.kwh.append(delayed(self.steps, 0, phases.kwh_per_size) @ start.size)
            self.busy.append(delayed(self.steps, 0, np.ones(len(phases))) @ start.count)
            for output, after in phases.outputs:
                self._yield(output, start, after)
        return start

    def _work(self, lot: _Batches, phases: _Phases, phase: int) -> None:
        kwh = phases.fixed_kwh[phase] * lot.count + phases.kwh_per_size[phase] * lot.size
        self.kwh.append(kwh)
        self.spare_kwh.append(kwh * float(phases.is_full[phase]))
        self.busy.append(lot.count)
        self.working.append(lot.count)
        for output, after in phases.outputs:
            if after == phase + 1:
                self._yield(output, lot, 1)

    def _chain(
        self, done: _Batches, phases: _Phases, first: int, recipe: Recipe, allowed: Array
    ) -> Expression:
        """Each phase follows the one before, at once or after a pause. Returns what is left unfinished."""
        model, unfinished, previous = self.model, cp.Constant(0), delayed(self.steps, 1)
        for phase in range(first, len(phases)):
            lot, paused = (
                self._sized(model.binary(allowed), recipe),
                self._sized(model.variable(0, 1), recipe),
            )
            model.require(paused.count + lot.count == previous @ (paused.count + done.count))
            model.require(paused.size + lot.size == previous @ (paused.size + done.size))
            self.busy.append(paused.count)
            self._work(lot, phases, phase)
            unfinished, done = unfinished + paused.count[-1], lot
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
            self.spare_kwh.append(kwh * (unit.pausable and worked > seconds - ROUNDING))
            self.working.append(one * (worked > 0))
            progress += worked
        phases, begin = _phases(unit, recipe, progress, outputs), delayed(self.steps, first) @ one
        lot = _Batches(begin, begin * batch.size)
        for output, after in phases.outputs:
            if not (after and unit.pausable):
                self._yield(output, lot, after)
        if unit.pausable and len(phases):
            self._carry_pausable(unit, batch, phases, begin)
            return
        self.kwh.append(delayed(self.steps, 0, phases.fixed_kwh + phases.kwh_per_size * batch.size) @ begin)
        self.free_from[unit.name] = first + len(phases)
        self.busy.append((np.arange(self.steps) < first + len(phases)) * 1.0)

    def _carry_pausable(self, unit: BatchUnit, batch: Batch, phases: _Phases, begin: Array) -> None:
        model, ready = self.model, np.cumsum(begin)
        # It is due within one horizon of its start, or each new plan could leave it paused for longer.
        overdue = model.grid.ends >= min(batch.started + model.grid.end - model.grid.start, model.grid.end)
        for phase in range(len(phases)):
            count = model.binary(unit.allowed(model.grid) & self.whole)
            model.require(cp.cumsum(count) <= ready)
            self._work(_Batches(count, count * batch.size), phases, phase)
            self.busy.pop()
            ready = delayed(self.steps, 1) @ cp.cumsum(count)
        self.busy.append(1 - ready)
        left = model.slack(SoftConstraint(unit.name, "a paused batch is not finished", Rank.OUTLOOK, "", 1.0))
        model.require(left >= cp.multiply(overdue, 1 - cp.cumsum(count)))

    def _starts_in(self, earlier: Setpoints, number: int) -> Array:
        starts = np.zeros(self.steps)
        for unit in self.units:
            told = earlier.get(unit.name)
            if told is None:
                return starts + np.nan
            latest = np.maximum.accumulate(np.maximum(told["batch"], unit.state(self.model.snapshot).number))
            starts += np.minimum(np.diff(latest, prepend=unit.state(self.model.snapshot).number), 1) * (
                told["recipe"] == number
            )
        return starts

    def _setpoints(self) -> Setpoints:
        """Hand each start to the unit that has been free the longest."""
        snapshot, free_from, setpoints = self.model.snapshot, dict(self.free_from), {}
        for unit in self.units:
            safe = unit.safe_setpoints(snapshot)
            told = setpoints[unit.name] = {
                name: np.full(self.steps, float(value)) for name, value in safe.items()
            }
            told["on"][free_from[unit.name] :] = 0
        counts = np.array([start.count.value for start in self.starts]).round().astype(int)
        for step, index in zip(*np.nonzero(counts.T), strict=True):
            recipe = self.unit.recipes[index]
            size = np.clip(
                self.starts[index].size.value[step] / counts[index, step], recipe.size.low, recipe.size.high
            )
            for _ in range(counts[index, step] if size > 0 or _matters_when_empty(recipe, self.unit) else 0):
                name = min(free_from, key=free_from.__getitem__)
                told, free_from[name] = setpoints[name], step + self.unit.steps.count(recipe.duration)
                told["batch"][step:] += 1
                told["recipe"][step:], told["size"][step:], told["on"][step : free_from[name]] = (
                    index + 1,
                    size,
                    1,
                )
        if self.unit.pausable:
            setpoints[self.unit.name]["on"] = np.round(self.model.value(self.model.total(self.working)))
        return setpoints


def _matters_when_empty(recipe: Recipe, unit: BatchUnit) -> bool:
    shares = [*recipe.takes.values(), *(output.share for output in recipe.makes), *recipe.power]
    return unit.pausable or bool(unit.standby_kw) or any(share.fixed for share in shares)
