"""Simulates a route's setpoints, step by step and unit by unit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import accumulate

import numpy as np

from ehms.assets.route.plant import Changeover, Job, Order, RouteStage, RouteState, Unit, UnitState
from ehms.assets.route.work import Profile, Work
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


def changeover_of(unit: Unit, state: UnitState) -> Work:
    """The one that is in progress."""
    return (
        unit.changeover(state.changeover.before, state.product)
        if state.changeover and state.product
        else Work()
    )


def unstoppable(unit: Unit, job: Job, orders: Mapping[int, Order], grid: TimeGrid) -> Profile:
    """A group in progress, up to its last order. A lack of material does not break it off."""
    works = [unit.work(orders[number]) for number in job.orders]
    return Profile(works, job.progress + (grid.edges - grid.start), unit.standby_kw)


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
        self.size_in_work = result.zeros()
        self.late = {due: result.zeros() for order in self.orders.values() if (due := order.due)}
        self._last_unfinished: dict[Instant, dict[int, int]] = defaultdict(dict)
        """Per due date and order, the last step at whose end it was not finished."""
        self._work_of = cache(lambda unit, number: unit.work(state.orders[number]))
        self._carried: set[str] = set()
        """The units that are still at what they began before the grid."""

    def state(self) -> RouteState:
        return RouteState(orders=self.orders, units=self.units, finished=tuple(self.finished))

    def simulate(self, setpoints: Mapping[str, Array]) -> None:
        result, grid = self.result, self.grid
        units = [unit for stage in self.stages for unit in stage.units]
        shown: dict[str, Array] = defaultdict(result.zeros)
        lags, nothing = self.steps.since_boundary(grid), result.zeros()
        is_open = {unit: unit.calendar.is_open(grid) for unit in units if unit.pausable}
        for unit in units:
            self._resume(unit)
        for step in range(len(grid)):
            is_punctual = lags[step] <= result.snapshot.lateness
            for unit in units:
                self._work(unit, step, 0.0, 0.0)  # first end what was reported done
                self._change_over(unit, step, 0.0)
                if is_punctual:
                    self._hand_over(unit, step)
                if unit.changeovers:
                    self._set_up(unit, step, setpoints, lags[step] * is_punctual)
                if (number := round(setpoints[unit.name][step])) not in (0, self.units[unit.name].number):
                    self._start(unit, step, number, lags[step] * is_punctual)
                cut = setpoints.get(f"{unit.name}_turn_down", nothing)[step]
                if not 0 <= cut <= unit.turn_down_kw + ROUNDING:
                    result.checks.break_rule(
                        self.name, f"{unit.name} is turned down further than it can be", step
                    )
                stalled = setpoints.get(f"{unit.name}_stalled", nothing)[step]
                seconds = 0.0 if stalled else grid.ends[step] - grid.starts[step]
                self._change_over(unit, step, seconds)
                if unit.pausable and self.units[unit.name].job:
                    seconds *= setpoints[f"{unit.name}_on"][step] > 0.5
                    if seconds > result.snapshot.lateness and not is_open[unit][step]:
                        result.checks.break_rule(self.name, f"{unit.name} works outside its window", step)
                self._work(unit, step, seconds, cut)
                self._show(unit, step, shown)
            self._tally(step)
        for unit in units:
            self._leave(unit)
        self.kwh += sum(unit.standby_kw for unit in units) * grid.hours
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

    def _resume(self, unit: Unit) -> None:
        """Note what the work from before the grid is bound to take and to yield."""
        flows, state = self.result.flows, self.units[unit.name]
        job, lots = state.job, list(state.output.items())
        if job and job.begun < len(job.orders):
            group = unstoppable(unit, job, self.orders, self.grid)
            for total, amounts in ((flows.unstoppable_out, group.taken), (flows.unstoppable_in, group.made)):
                for store, per_step in amounts.items():
                    total[store] += per_step / self.grid.hours
        elif job or state.changeover:
            self._carried.add(unit.name)
        for number in job.orders if job else ():
            lots += unit.work(self.orders[number]).added
        for store, amount in lots:
            flows.arriving[store] += amount

    def _leave(self, unit: Unit) -> None:
        state = self.units[unit.name]
        if state.job:
            self._list(unit, state.job, None)
        if state.changeover:
            self._list_changeover(unit, state.changeover, None)
        if self.grid.end - self.steps.floor(self.grid.end) <= ROUNDING:
            for store, amount in state.output.items():
                self.result.flows.finishing[store] += amount

    def _show(self, unit: Unit, step: int, shown: Mapping[str, Array]) -> None:
        state = self.units[unit.name]
        shown[unit.name][step] = state.number
        left = self._marks(unit, state.job)[-1] - state.job.progress if state.job else 0
        shown[f"{unit.name}_remaining"][step] = left / MINUTE
        if unit.changeovers:
            shown[f"{unit.name}_product"][step] = unit.products.index(state.product)
            left = changeover_of(unit, state).seconds - state.changeover.progress if state.changeover else 0
            shown[f"{unit.name}_changeover"][step] = left / MINUTE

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

    def _refuse(self, unit: Unit, step: int, cause: str) -> None:
        self.result.checks.break_rule(self.name, f"{unit.name} {cause}", step, blocking=True)

    def _vacate(self, unit: Unit, step: int, verb: str) -> None:
        """The unit begins something new, so whatever it did before is over."""
        now, state = float(self.grid.starts[step]), self.units[unit.name]
        if state.job or state.changeover or state.free > now + ROUNDING:
            self._refuse(unit, step, f"{verb} before it is free")
        if state.job:
            self._finish(unit, state.job, now)
        if state.changeover:
            self._end_changeover(unit, state.changeover, now)
        self._carried.discard(unit.name)

    def _use(self, unit: Unit, work: Work, step: int, done: float, busy: float) -> None:
        """The unit is `busy` for so many seconds. If it is turned down, fewer seconds of work are `done`."""
        flows, share = self.result.flows, done / HOUR / self.grid.hours[step]
        self.kwh[step] += (work.kw * done - unit.standby_kw * busy) / HOUR
        for total, bound, rates in (
            (flows.taken, flows.unstoppable_out, work.taken),
            (flows.made, flows.unstoppable_in, work.made),
        ):
            for store, rate in rates:
                total[store][step] += rate * share
                if unit.name in self._carried:
                    bound[store][step] += rate * share

    def _staff(self, work: Work, step: int, busy: float) -> None:
        for crew, people in work.crew if busy > ROUNDING else ():
            self.result.flows.taken[crew][step] += people

    def _hand_over(self, unit: Unit, step: int) -> None:
        if output := self.units[unit.name].output:
            for store, amount in output.items():
                self.result.flows.added[store][step] += amount
            self._update(unit, output={})

    def _set_up(self, unit: Unit, step: int, setpoints: Mapping[str, Array], lag: float) -> None:
        """Another product's number starts a changeover, unless the unit was only found set up for it."""
        number, before = round(setpoints[f"{unit.name}_product"][step]), self.units[unit.name].product
        if not 0 <= number < len(unit.products):
            return self._refuse(unit, step, f"is told product {number}, which the route does not have")
        if (after := unit.products[number]) is None or after == before:
            return None
        if (found := setpoints.get(f"{unit.name}_found")) is not None and found[step]:
            self._update(unit, product=after, changeover=None)
            return None
        self._vacate(unit, step, "changes over")
        work, started = unit.changeover(before, after), float(self.grid.starts[step]) - lag
        if not unit.calendar.allows(started, work.seconds):
            self._refuse(unit, step, "changes over outside its window")
        if work.cost:
            self.result.bill.costs["changeovers"] += work.cost
        self._update(unit, product=after, changeover=Changeover(before=before, started=started, progress=lag))
        return self._change_over(unit, step, 0.0)

    def _change_over(self, unit: Unit, step: int, seconds: float) -> None:
        if (changeover := self.units[unit.name].changeover) is None:
            return
        work = changeover_of(unit, self.units[unit.name])
        done = max(min(seconds, work.seconds - changeover.progress), 0)
        self._use(unit, work, step, done, done)
        self._staff(work, step, done)
        self._update(unit, changeover=changeover.model_copy(update={"progress": changeover.progress + done}))
        if changeover.progress + done >= work.seconds - ROUNDING:
            self._end_changeover(unit, changeover, float(self.grid.starts[step]) + done)

    def _end_changeover(self, unit: Unit, changeover: Changeover, moment: Instant) -> None:
        self._list_changeover(unit, changeover, moment)
        self._update(unit, changeover=None, free=moment)

    def _list_changeover(self, unit: Unit, changeover: Changeover, end: Instant | None) -> None:
        state = self.units[unit.name]
        if changeover_of(unit, state) != Work():
            name = "changeover" + f" from {changeover.before}" * bool(changeover.before)
            task = Task(self.name, unit.name, f"{name} to {state.product}", changeover.started, end)
            self.result.report.tasks.append(task)

    def _start(self, unit: Unit, step: int, number: int, lag: float) -> None:
        now = float(self.grid.starts[step])
        state = self._update(unit, number=number)
        order, refuse = self.orders.get(number), partial(self._refuse, unit, step)
        sequence = [number]
        if order and order.group and self.stages[unit.stage].unbroken:
            sequence = [other.number for other in self.orders.values() if other.group == order.group]
        self._vacate(unit, step, "starts")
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
            job, work = Job(orders=tuple(sequence), started=now - lag, progress=lag), unit.work(order)
            if work.product not in (None, state.product):
                refuse(f"is not set up for order {number}")
            seconds = self._marks(unit, job)[-1]
            if not unit.calendar.allows(job.started, min(seconds, MINUTE) if unit.pausable else seconds):
                refuse(f"starts order {number}, which does not fit in its window")
            for store, amount in work.removed:
                self.result.flows.removed[store][step] += amount
            self._update(unit, job=job, turned_down_kw=0.0)
        return None

    def _work(self, unit: Unit, step: int, seconds: float, cut: float) -> None:
        if (job := self.units[unit.name].job) is None:
            return
        start = float(self.grid.starts[step])
        current = self._work_of(unit, job.orders[job.begun - 1])
        cut = min(cut, current.kw)
        speed = 1 - cut / current.kw if cut else 1.0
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
        busy = work / speed if speed else seconds
        for number, begins, ends in zip(job.orders[:begun], marks, marks[1:], strict=False):
            done = min(job.progress + work, ends) - max(job.progress, begins if begins else -np.inf)
            if done >= 0:
                self._use(unit, self._work_of(unit, number), step, done, done / speed if speed else busy)
        self._staff(current, step, busy)
        if busy > ROUNDING:
            self.size_in_work[step] += self.orders[job.orders[begun - 1]].size or 0.0
        if seconds and reach <= marks[-1] + ROUNDING:
            self.headroom[step] += min(unit.turn_down_kw, current.kw) - cut
        job = job.model_copy(update={"progress": job.progress + work, "begun": begun})
        self._update(unit, job=job)
        if job.progress >= marks[-1] - ROUNDING:
            self._finish(unit, job, start + work / (speed or 1))

    def _finish(self, unit: Unit, job: Job, moment: Instant) -> None:
        self._list(unit, job, moment)
        output = dict(self.units[unit.name].output)
        for number in job.orders[: job.begun]:
            for store, amount in unit.work(self.orders[number]).added:
                output[store] = output.get(store, 0.0) + amount
        self._update(unit, job=None, free=moment + unit.setup, turned_down_kw=0.0, output=output)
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
            order = self.orders[number]
            self.result.report.tasks.append(
                Task(self.name, unit.name, order.label, job.started + marks[index], finish, order.size)
            )
