"""Simulates a route's setpoints, step by step and unit by unit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from ehms.assets.route.plant import Job, Order, RouteStage, RouteState, Unit, UnitState
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.domain.task import Task
from ehms.series.clock import HOUR, MINUTE, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps


def waits_too_long(route: str) -> SoftConstraint:
    return SoftConstraint(route, "an order waits longer than it may", Rank.COMMITMENTS, "", 1.0)


def group_breaks(route: str) -> SoftConstraint:
    return SoftConstraint(
        route, "a group is broken off, as its next order is late", Rank.COMMITMENTS, "", 1.0
    )


def overdue(route: str, due: Instant, steps: Steps) -> SoftConstraint:
    rule = f"not finished by {local(due, steps.zone):%Y-%m-%d %H:%M}"
    return SoftConstraint(route, rule, Rank.PRODUCTION, "orders", 1.0)


def steps_from_due(grid: TimeGrid, due: Instant, steps: Steps) -> Array:
    """The steps by whose end an order must be finished."""
    return grid.ends >= steps.floor(due) - ROUNDING


def last_start(order: Order, stages: Sequence[RouteStage], steps: Steps) -> Instant:
    """The last boundary at which an order that waits between two stages may go on."""
    before = stages[order.stage - 1]
    if order.stage == 0 or order.ready is None or before.longest_wait is None:
        return np.inf
    return order.ready + (before.longest_wait - before.transfer + ROUNDING) // steps.seconds * steps.seconds


class Shop:
    def __init__(
        self,
        name: str,
        stages: Sequence[RouteStage],
        steps: Steps,
        state: RouteState,
        result: SimulationResult,
    ) -> None:
        self.name, self.stages, self.steps, self.result, self.grid = name, stages, steps, result, result.grid
        self.orders, self.units, self.finished = dict(state.orders), dict(state.units), list(state.finished)
        self.kwh, self.headroom, self.waiting = result.zeros(), result.zeros(), result.zeros()
        self.late = {due: result.zeros() for order in self.orders.values() if (due := order.due)}
        self._last_unfinished: dict[Instant, dict[int, int]] = defaultdict(dict)
        """Per due date and order, the last step at whose end it was not finished."""

    def state(self) -> RouteState:
        return RouteState(orders=self.orders, units=self.units, finished=tuple(self.finished))

    def simulate(self, setpoints: Mapping[str, Array]) -> None:
        result, grid = self.result, self.grid
        units = [unit for stage in self.stages for unit in stage.units]
        shown = {f"{unit.name}{ending}": result.zeros() for unit in units for ending in ("", "_remaining")}
        lags, nothing = self.steps.since_boundary(grid), result.zeros()
        for step in range(len(grid)):
            for unit in units:
                self._work(unit, step, 0.0, 0.0)  # first end a job that was reported done
                if (number := round(setpoints[unit.name][step])) not in (0, self.units[unit.name].number):
                    self._start(unit, step, number, lags[step] * (lags[step] <= result.snapshot.lateness))
                cut = setpoints.get(f"{unit.name}_turn_down", nothing)[step]
                if not 0 <= cut <= unit.turn_down_kw + ROUNDING:
                    result.checks.break_rule(
                        self.name, f"{unit.name} is turned down further than it can be", step
                    )
                stalled = setpoints.get(f"{unit.name}_stalled", nothing)[step]
                self._work(unit, step, 0.0 if stalled else grid.ends[step] - grid.starts[step], cut)
                state = self.units[unit.name]
                shown[unit.name][step] = state.number
                shown[f"{unit.name}_remaining"][step] = (
                    (self._marks(unit, state.job)[-1] - state.job.progress) / MINUTE if state.job else 0
                )
            self._tally(step)
        for unit in units:
            if job := self.units[unit.name].job:
                self._list(unit, job, None)
        result.report.outputs[self.name].update(shown)
        result.draw(self.name, self.kwh / grid.hours)
        result.loads.headroom[self.name] = self.headroom
        result.checks.shortfall(waits_too_long(self.name), self.waiting)
        for due, count in self.late.items():
            is_due = steps_from_due(grid, due, self.steps)
            if result.snapshot.open_ended:
                is_due &= grid.ends >= due
            late = [f"order {number}" for number, step in self._last_unfinished[due].items() if is_due[step]]
            # An order that is unfinished at the end of one step is late in the next.
            lag = 0.0 if result.snapshot.open_ended else self.steps.seconds
            result.checks.shortfall(overdue(self.name, due, self.steps), count * is_due, late, lag)

    def _tally(self, step: int) -> None:
        end = self.grid.ends[step]
        for order in self.orders.values():
            if order.due:
                self.late[order.due][step] += 1
                self._last_unfinished[order.due][order.number] = step
            self.waiting[step] += (
                last_start(order, self.stages, self.steps) + self.steps.seconds <= end + ROUNDING
            )

    def _marks(self, unit: Unit, job: Job) -> list[float]:
        """The progress at which each of a job's orders begins, and at which the last ends."""
        return list(
            accumulate((self.orders[number].durations[unit.name] for number in job.orders), initial=0.0)
        )

    def _is_there(self, order: Order, unit: Unit, moment: Instant) -> bool:
        return order.stage == unit.stage and order.ready is not None and order.ready <= moment + ROUNDING

    def _update(self, unit: Unit, **changes: object) -> UnitState:
        self.units[unit.name] = self.units[unit.name].model_copy(update=changes)
        return self.units[unit.name]

    def _start(self, unit: Unit, step: int, number: int, lag: float) -> None:
        now = float(self.grid.starts[step])
        state = self._update(unit, number=number)
        order = self.orders.get(number)

        def refuse(cause: str) -> None:
            self.result.checks.break_rule(self.name, f"{unit.name} {cause}", step, blocking=True)

        sequence = [number]
        if order and order.group and self.stages[unit.stage].unbroken:
            sequence = [other.number for other in self.orders.values() if other.group == order.group]
        if state.job or state.free > now + ROUNDING:
            refuse("starts before it is free")
        if state.job:
            self._finish(unit, state.job, now)
        if order is None or sequence[0] != number or not self._is_there(order, unit, now):
            refuse(f"starts order {number}, which is not ready for it")
        if order is None or any(
            unit.name not in self.orders[n].durations for n in sequence if n in self.orders
        ):
            return refuse(f"cannot take order {number}")
        # What the plant did is followed even where it is not what the rules allow.
        sequence = [n for n in sequence[sequence.index(number) :] if n in self.orders]
        for other in (other for stage in self.stages for other in stage.units):
            if (job := self.units[other.name].job) and number in job.orders[: job.begun]:
                self._finish(other, job, now)
        if number in self.orders:
            self.orders[number] = self.orders[number].model_copy(update={"stage": unit.stage, "ready": None})
            # A start that is only `lag` seconds late counts from the step's boundary.
            self._update(
                unit, job=Job(orders=tuple(sequence), started=now - lag, progress=lag), turned_down_kw=0.0
            )
        return None

    def _work(self, unit: Unit, step: int, seconds: float, cut: float) -> None:
        if (job := self.units[unit.name].job) is None:
            return
        start = float(self.grid.starts[step])
        speed = 1 - cut / unit.kw if cut else 1.0
        marks = self._marks(unit, job)
        begun, reach = job.begun, job.progress + seconds * speed
        while begun < len(job.orders) and marks[begun] < reach - ROUNDING:
            order, moment = self.orders[job.orders[begun]], start + max(marks[begun] - job.progress, 0)
            if not self._is_there(order, unit, self.steps.floor(moment)):
                self.result.checks.shortfall_once(group_breaks(self.name), 1, (moment, moment))
                job, marks = job.model_copy(update={"orders": job.orders[:begun]}), marks[: begun + 1]
                break
            self.orders[order.number], begun = order.model_copy(update={"ready": None}), begun + 1
        work = max(min(reach, marks[-1]) - job.progress, 0)
        self.kwh[step] += unit.kw * work / HOUR
        if seconds and reach <= marks[-1] + ROUNDING:
            self.headroom[step] += unit.turn_down_kw - cut
        job = job.model_copy(update={"progress": job.progress + work, "begun": begun})
        self._update(unit, job=job)
        if job.progress >= marks[-1] - ROUNDING:
            self._finish(unit, job, start + work / (speed or 1))

    def _finish(self, unit: Unit, job: Job, moment: Instant) -> None:
        self._list(unit, job, moment)
        self._update(unit, job=None, free=moment + unit.setup, turned_down_kw=0.0)
        transfer = self.steps.count(self.stages[unit.stage].transfer)
        ready = self.steps.ceil(moment) + self.steps.seconds * transfer
        for number in job.orders:
            if self.orders[number].stage < unit.stage:
                continue  # its group was cut short, and it has not reached this stage
            if unit.stage + 1 < len(self.stages):
                self.orders[number] = self.orders[number].model_copy(
                    update={"stage": unit.stage + 1, "ready": ready}
                )
            else:
                del self.orders[number]
                self.finished.append(number)

    def _list(self, unit: Unit, job: Job, end: Instant | None) -> None:
        marks = self._marks(unit, job)
        for index, number in enumerate(job.orders):
            finish = end if index + 1 == len(job.orders) else job.started + marks[index + 1]
            self.result.report.tasks.append(
                Task(self.name, unit.name, f"order {number}", job.started + marks[index], finish)
            )
