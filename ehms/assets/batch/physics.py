from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehms.assets.batch.readiness import Readiness
from ehms.assets.batch.recipe import Output, Recipe
from ehms.assets.parts.audit import open_throughout
from ehms.assets.parts.output.reach import Mode
from ehms.assets.parts.phases.physics import OFF, STANDBY, raise_ratings
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.checks import POWER_TOLERANCE_KW, RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.task import Task
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    CanTurnDown,
    Electrical,
    HasPhases,
    KeepsHours,
    Stateful,
    WorksInLots,
)
from ehms.plugin.state import State
from ehms.series.calendar import Window, hours_inside, inside
from ehms.series.clock import HOUR, MINUTE, Instant
from ehms.series.grid import Array, TimeGrid, held
from ehms.series.steps import ROUNDING, Steps


class Batch(State):
    recipe: str
    size: float
    started: Instant
    progress: float = 0.0
    """Seconds of work done."""
    handed_over: tuple[str, ...] = ()


class BatchState(State):
    number: int = 0
    """The latest batch's number. A higher one in a setpoint starts the next batch."""
    batch: Batch | None = None
    on: bool = False
    readiness: SwitchState | None = None
    """If the unit has standby levels. It is on from the command to start up until that to shut down."""


@dataclass
class _Running:
    recipe: Recipe
    size: float
    started: Instant
    progress: float
    waiting: list[Output]
    is_new: bool

    @property
    def left(self) -> float:
        return max(self.recipe.duration - self.progress, 0)

    @property
    def ready(self) -> list[Output]:
        return [output for output in self.waiting if output.after <= self.progress + ROUNDING]


def above_per_kwh(worked: Array, seconds: Array | float, lateness: float) -> Array:
    """For work that fills only a part of a step: the kW above the step's mean, for each kWh of it.

    A few seconds by which a batch runs late do not count.
    """
    counts = (worked > np.minimum(lateness + ROUNDING, seconds / 3)) & (worked < seconds - ROUNDING)
    return np.asarray(counts * (HOUR / np.maximum(worked, ROUNDING) - HOUR / seconds))


class BatchUnit(Electrical, Stateful[BatchState], WorksInLots, KeepsHours, CanTurnDown, HasPhases, Audited):
    counts_steps = True
    kind = "batch unit"
    stage = Stage.MACHINES
    is_singled_out = False
    """Whether a dependency refers to it, and not to all of its pool."""

    def __init__(
        self,
        name: str,
        recipes: tuple[Recipe, ...],
        pausable: bool,
        standby_kw: float,
        windows: tuple[Window, ...] | None,
        steps: Steps,
        readiness: Readiness | None = None,
    ) -> None:
        super().__init__(name)
        self.readiness = readiness
        self.recipes, self.pausable, self.standby_kw = recipes, pausable, standby_kw
        self.windows, self.steps = windows, steps
        for recipe in recipes:
            made = {output.store: output.share for output in recipe.makes}
            for most, shares in ((self.most_taken, recipe.takes), (self.most_made, made)):
                for store, share in shares.items():
                    most[store] = max(most.get(store, 0), share.of(recipe.size.high) * HOUR / steps.seconds)
        numbered = ", ".join(f"{number} {recipe.name}" for number, recipe in enumerate(recipes, 1))
        self.setpoints = {
            "batch": Signal("the latest batch's number; a higher one starts the next", kind="integer"),
            "recipe": Signal(f"its recipe: {numbered}; 0 for none", kind="integer"),
            "size": Signal("its size", recipes[0].size.unit),
            "on": Signal("work on it; false pauses it" if pausable else "whether it works", kind="boolean"),
        }
        self.signals = {
            **self.setpoints,
            "batch": Signal("the number of the latest batch that was started", kind="integer", required=True),
            "on": Signal("whether it works", kind="boolean"),
            "remaining": Signal(
                "the work that is left of the batch; 0 once it is done", "min", required=True
            ),
            "power": Signal("its own power, recorded only", "kW"),
        }
        if readiness:
            raise_ratings(self.most_taken, self.most_made, readiness.phases)
            self.setpoints[STANDBY] = self.signals[STANDBY] = readiness.phases.signal("ready for work")

    def initial_state(self) -> BatchState:
        return BatchState()

    def state(self, snapshot: Snapshot) -> BatchState:
        state = super().state(snapshot)
        known = state.batch is None or any(recipe.name == state.batch.recipe for recipe in self.recipes)
        state = state if known else BatchState(number=state.number, readiness=state.readiness)
        if self.readiness is None:
            return state
        is_at_work = bool(
            state.batch and self.recipe_of(state.batch).duration - state.batch.progress > ROUNDING
        )
        readiness = self.readiness.state(state.readiness, snapshot, is_at_work)
        return state.model_copy(update={"readiness": readiness})

    def readiness_state(self, snapshot: Snapshot) -> SwitchState:
        return self.state(snapshot).readiness or SwitchState(on=True)

    def phase_end(self, snapshot: Snapshot) -> Instant:
        if self.readiness is None:
            return -np.inf
        return self.readiness.switching.phase_end(self.readiness_state(snapshot), snapshot.grid.start)

    def activity(self, values: Mapping[str, Any]) -> str | None:
        if self.readiness is None:
            return None
        is_ready = not values[STANDBY]
        return self.readiness.phases.activity(values, is_ready) or (
            "at work" if values["on"] else "ready" if is_ready else OFF
        )

    def working(self, result: SimulationResult) -> tuple[Array, Array]:
        """The steps in which it works or starts up, and those in which no plan could keep it from that."""
        shown, grid = result.report.outputs[self.name], result.grid
        is_earlier = shown["batch"] <= self.state(result.snapshot).number
        is_bound = is_earlier & (~self.steps.whole(grid) & (np.arange(len(grid)) == 0) | (not self.pausable))
        starting = shown.get("starting", 0.0) * np.diff(grid.edges) > result.snapshot.lateness + ROUNDING
        return (shown["on"] > 0.5) | starting, (shown["on"] > 0.5) & is_bound

    def has_unfinished_work(self, snapshot: Snapshot) -> bool:
        return self.state(snapshot).batch is not None

    def recipe_of(self, batch: Batch) -> Recipe:
        return next(recipe for recipe in self.recipes if recipe.name == batch.recipe)

    def allowed(self, grid: TimeGrid) -> Array:
        return inside(self.windows, grid, self.steps.zone)

    def working_hours(self, grid: TimeGrid) -> Array:
        return hours_inside(self.windows, grid, self.steps.zone)

    def modes(self) -> list[Mode]:
        batches = [
            Mode(
                {store: share.of(size) for store, share in recipe.takes.items()},
                {output.store: output.share.of(size) for output in recipe.makes},
            )
            for recipe in self.recipes
            for size in (recipe.size.low, recipe.size.high)
        ]
        phases = self.readiness.phases if self.readiness else ()
        return batches + [Mode(phase.takes, phase.makes) for phase in phases]

    def most_made_by(self, store: str, spans: TimeGrid) -> Array:
        """The batch that is under way at the first edge may be ready at the next step boundary."""
        step, phases = self.steps.seconds, self.readiness.phases if self.readiness else ()
        hours = np.cumsum(spans.hours)
        between = max((phase.makes.get(store, 0.0) for phase in phases), default=0.0) * hours
        outputs = [(r, output) for r in self.recipes for output in r.makes if output.store == store]
        if not outputs:
            return np.asarray(between)
        sizes = np.array([output.share.of(recipe.size.high) for recipe, output in outputs])
        durations = np.array([recipe.duration for recipe, _ in outputs])
        cycles = np.maximum(np.ceil((durations - ROUNDING) / step), 1)
        is_early = any(output.after < recipe.duration for recipe, output in outputs)
        boundaries = (spans.ends - self.steps.floor(spans.start) + ROUNDING) // step
        worked = np.cumsum(self.working_hours(spans)) * HOUR + ROUNDING
        by_clock = np.ceil(boundaries / cycles.min()) + (is_early and len(outputs) > 1)
        by_count = sizes.max() * np.minimum(by_clock, worked // durations.min() + 1 + is_early)
        by_rate = (sizes / cycles).max() * boundaries + sizes.max() * (1 + is_early)
        return np.asarray(np.minimum(by_count, by_rate) + between)

    def still_to_come(self, batch: Batch) -> list[Output]:
        return [output for output in self.recipe_of(batch).makes if output.store not in batch.handed_over]

    def cost_of_most_made(self, snapshot: Snapshot, per_kwh: float) -> float:
        def of_a_batch(recipe: Recipe) -> float:
            fixed, per_size = recipe.kwh(np.array([0.0, recipe.duration]))
            return per_kwh * float(fixed[0] + per_size[0] * recipe.size.high) + recipe.cost.of(
                recipe.size.high
            )

        return max(map(of_a_batch, self.recipes)) * HOUR / self.steps.seconds

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        batch = self.state(snapshot).batch
        most = (
            part.of(max(r.size.high, batch.size if batch else 0)) for r in self.recipes for part in r.power
        )
        phases_kw = self.readiness.phases.most_kw if self.readiness else 0.0
        # A batch may begin in the last moments of a start-up that was a little late.
        return 0.0, max(self.standby_kw, *most) + phases_kw

    def simulate(self, result: SimulationResult) -> None:
        grid, setpoints, state = result.grid, result.setpoints[self.name], self.state(result.snapshot)
        late, kwh = self.steps.since_boundary(grid), result.zeros()
        shown = {name: result.zeros() for name in ("batch", "recipe", "size", "on", "remaining")}
        number, running, allowed = state.number, self._resume(result, state.batch), self.allowed(grid)
        stalled, headroom = setpoints.get("stalled", result.zeros()), result.zeros()
        occupied, work = np.zeros(len(grid), bool), result.zeros()
        for step, seconds in enumerate(np.diff(grid.edges).tolist()):
            punctual = late[step] <= result.snapshot.lateness + ROUNDING
            if running and punctual:
                running = self._hand_over(result, step, running)
            if setpoints["batch"][step] > number:
                number = round(setpoints["batch"][step])
                running = self._start(result, step, running, late[step] * punctual)
            worked = 0.0
            if running:
                shown["recipe"][step] = self.recipes.index(running.recipe) + 1
                shown["size"][step] = running.size
                occupied[step] = running.left > ROUNDING
                wanted = setpoints["on"][step] > 0.5 or not self.pausable
                if running.left > ROUNDING and wanted:
                    shown["on"][step] = 1
                    if running.is_new and not allowed[step]:
                        result.checks.break_rule(self.name, "works outside its window", step)
                    worked = min(seconds, running.left) * (not stalled[step])
                    progress = np.array([running.progress, running.progress + worked])
                    fixed, per_size = running.recipe.kwh(progress)
                    kwh[step] = fixed[0] + per_size[0] * running.size
                    running.progress += worked
                    if worked > seconds - ROUNDING:
                        headroom[step] = kwh[step] * HOUR / seconds - self.standby_kw
                    if running.left <= ROUNDING:
                        self._list(result, running, grid.starts[step] + worked)
                shown["remaining"][step] = running.left / MINUTE
            shown["batch"][step] = number
            kwh[step] += self.standby_kw * (seconds - worked) / HOUR
            work[step] = worked
        if running and running.left > ROUNDING:
            self._list(result, running, None)
        if running and grid.end - self.steps.floor(grid.end) <= ROUNDING:
            for output in running.ready:
                result.flows.finishing[output.store] += output.share.of(running.size)
        result.report.outputs[self.name].update(shown)
        kw, readiness = kwh / grid.hours, None
        if self.readiness and state.readiness:
            work_kw = kw - self.standby_kw
            readiness = self.readiness.simulate(result, state.readiness, occupied, work_kw, self.standby_kw)
        else:
            result.draw(self.name, kw)
        if (above := above_per_kwh(work, np.diff(grid.edges), result.snapshot.lateness)).any():
            of_phases = result.loads.above_mean.get(self.name, 0.0)
            result.loads.above_mean[self.name] = of_phases + above * (kwh - self.standby_kw * grid.hours)
        result.loads.headroom[self.name] = headroom * self.pausable
        is_on = bool(shown["on"][-1])
        result.leave(
            self.name, BatchState(number=number, batch=_stored(running), on=is_on, readiness=readiness)
        )

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        """A batch from before the plan may finish outside the window."""
        if self.windows is not None:
            shown = result.report.outputs[self.name]
            is_open = open_throughout(self.windows, result.grid, self.steps.zone)
            is_new = shown["batch"] > self.state(result.snapshot).number
            checks.forbid(self.name, "works outside its window", is_new & (shown["on"] > 0) & ~is_open)

    def _list(self, result: SimulationResult, running: _Running, end: Instant | None) -> None:
        result.report.tasks.append(
            Task(self.name, self.name, running.recipe.name, running.started, end, running.size)
        )

    def _resume(self, result: SimulationResult, batch: Batch | None) -> _Running | None:
        if batch is None:
            return None
        waiting = self.still_to_come(batch)
        for output in waiting:
            result.flows.arriving[output.store] += output.share.of(batch.size)
        return _Running(
            self.recipe_of(batch), batch.size, batch.started, batch.progress, waiting, is_new=False
        )

    def _hand_over(self, result: SimulationResult, step: int, running: _Running) -> _Running | None:
        """Outputs leave on step boundaries, so that an unstorable one goes straight into the next batch."""
        for output in running.ready:
            result.flows.added[output.store][step] += output.share.of(running.size)
            running.waiting.remove(output)
        return running if running.left > ROUNDING else None

    def _start(
        self, result: SimulationResult, step: int, before: _Running | None, lag: float
    ) -> _Running | None:
        setpoints = result.setpoints[self.name]
        if before:
            result.checks.break_rule(self.name, "starts a batch before the last is done", step, blocking=True)
            before.progress = before.recipe.duration
            self._hand_over(result, step, before)
        if not 1 <= (choice := round(setpoints["recipe"][step])) <= len(self.recipes):
            result.checks.break_rule(self.name, "is told a recipe that it does not have", step)
            return None
        recipe, size = self.recipes[choice - 1], float(setpoints["size"][step])
        tolerance = RELATIVE_TOLERANCE * recipe.size.high
        if not recipe.size.low - tolerance <= size <= recipe.size.high + tolerance:
            result.checks.break_rule(self.name, "is outside its range of sizes", step)
        for store, share in recipe.takes.items():
            result.flows.removed[store][step] += share.of(size)
        if cost := recipe.cost.of(size):
            result.bill.costs["batches"] += cost
        # A start that is only `lag` seconds late counts from the step's boundary.
        return _Running(
            recipe, size, float(result.grid.starts[step] - lag), lag, list(recipe.makes), is_new=True
        )

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """Finish the batch, and start no other."""
        state = self.state(snapshot)
        level = {STANDBY: self.readiness.level(state.readiness)} if self.readiness and state.readiness else {}
        if state.batch is None:
            return {"batch": state.number, "recipe": 0, "size": 0.0, "on": 0, **level}
        recipe = self.recipes.index(self.recipe_of(state.batch)) + 1
        return {"batch": state.number, "recipe": recipe, "size": state.batch.size, "on": 1, **level}

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return {"batch": self.state(snapshot).number}

    def first_state(self, signal: str, value: float, time: Instant) -> BatchState | None:
        return BatchState(number=round(value)) if signal == "batch" else None

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        number = held(measured["batch"], self.state(snapshot).number)
        defaults = {"recipe": 1, "size": self.recipes[0].size.high}
        actual = {"batch": number, "on": np.nan_to_num(measured["on"], nan=commanded.get("on", 1))}
        for name, default in defaults.items():
            # A batch's number may be heard a moment before its recipe and size; the command has them.
            reported = np.where(measured[name] > 0, measured[name], commanded.get(name) or default)
            actual[name] = np.where(
                (number == commanded.get("batch")) & bool(commanded.get(name)),
                commanded.get(name, 0),
                reported,
            )
        if self.readiness:
            told = commanded.get(STANDBY, self.readiness.level(self.readiness_state(snapshot)))
            actual[STANDBY] = np.nan_to_num(measured[STANDBY], nan=told).round()
        return actual

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> BatchState:
        state = self.state(snapshot)
        batch, left = state.batch, news.get("remaining", np.nan) * MINUTE
        if batch is None and left > snapshot.lateness:  # the batch began before ehms was running
            choice = min(max(round(news.get("recipe", 1)), 1), len(self.recipes))
            recipe = self.recipes[choice - 1]
            batch = Batch(
                recipe=recipe.name, size=news.get("size") or recipe.size.high, started=snapshot.grid.start
            )
        elif batch is None or snapshot.grid.start - batch.started <= snapshot.lateness:
            return state  # just after a start, a reading may still be of the previous batch
        duration = self.recipe_of(batch).duration
        if abs(duration - batch.progress - left) > snapshot.lateness or left == 0:
            batch = batch.model_copy(update={"progress": duration - left})
        return state.model_copy(update={"batch": batch})

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return self.pausable

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, BatchState]:
        state = self.state(snapshot)
        if state.batch is None or not values["on"] or kw <= POWER_TOLERANCE_KW:
            return dict(values), 0.0, state
        fixed, per_size = self.recipe_of(state.batch).kwh(state.batch.progress + np.array([0.0, 1.0]))
        drawn = float(fixed[0] + per_size[0] * state.batch.size) * HOUR
        return {**values, "on": False}, max(drawn - self.standby_kw, 0), state


def _stored(running: _Running | None) -> Batch | None:
    if running is None:
        return None
    gone = tuple(output.store for output in running.recipe.makes if output not in running.waiting)
    name, size = running.recipe.name, running.size
    return Batch(recipe=name, size=size, started=running.started, progress=running.progress, handed_over=gone)


class BatchPool(Asset):
    """Identical units. The model counts their batches, which are then handed out to single units."""

    kind = "pool"
    stage = Stage.LINKS

    def __init__(self, name: str, units: list[BatchUnit]) -> None:
        super().__init__(f"pool({name})")
        self.entry, self.units = name, units

    def simulate(self, result: SimulationResult) -> None:
        """Each unit has its own physics."""
