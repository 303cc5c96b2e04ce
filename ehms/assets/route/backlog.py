"""What the work that is left says of due dates beyond the horizon, where no plan schedules it."""

from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta

import numpy as np

from ehms.assets.route.calendar import YEAR
from ehms.assets.route.plant import Order, RouteStage, RouteState, Unit
from ehms.assets.route.shop import steps_from_due
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.capabilities import CapsPower
from ehms.series.calendar import Span, wall_clock
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps


class Backlog:
    def __init__(
        self,
        route: str,
        stages: Sequence[RouteStage],
        steps: Steps,
        horizon: float,
        state: RouteState,
        caps: Sequence[CapsPower],
    ) -> None:
        self.route, self.stages, self.steps, self.state, self.caps = route, stages, steps, state, caps
        self.horizon = horizon
        self.has_windows = any(unit.calendar.windows for stage in stages for unit in stage.units)

    def assumed_due(self, order: Order, start: Instant) -> Instant:
        """For an order without a date: one horizon later, not counting the days on which a stage is closed.

        If the windows do not let it finish by then, it has one horizon from its earliest finish.
        """
        due = start + self.horizon
        if not self.has_windows or (finish := self._passed(order, self.stages, start)) == np.inf:
            return due
        day, zone = local(start, self.steps.zone).date(), self.steps.zone
        while (begins := max(wall_clock(day, 0, zone), start)) < min(due, start + YEAR):
            whole = TimeGrid.between(wall_clock(day, 0, zone), wall_clock(day := day + timedelta(1), 0, zone))
            if not all(stage.calendar.hours(whole).any() for stage in self.stages):
                due += whole.end - begins
        due = due if due < start + YEAR else start + self.horizon  # a stage has closed for good
        return due if finish <= due else self.steps.ceil(finish) + self.horizon

    def misfits(self, now: Instant) -> dict[int, str]:
        """The orders that no plan can start, as their windows are too short, each with the cause."""
        orders, causes = self.state.orders.values(), {}
        for order in orders if self.has_windows else ():
            for stage in self.stages[order.stage + (order.ready is None) :]:
                is_grouped = stage.unbroken and order.group
                job = [other for other in orders if other.group == order.group] if is_grouped else [order]
                units = [unit for unit in stage.units if all(unit.name in o.durations for o in job)]
                # Once a group is being cast, the rest of it needs no window of its own.
                if (
                    stage.calendar.windows
                    and units
                    and not any(o.ready is None for o in job[: job.index(order)])
                ):
                    least = min(self._shortest(job, unit, max(now, order.ready or now)) for unit in units)
                    if least == np.inf:
                        whose = f"is in the group '{order.group}', which " * bool(is_grouped)
                        causes[order.number] = f"{whose}fits in no window of '{stage.name}'"
                    elif least > self.horizon:
                        causes[order.number] = (
                            f"takes longer than the horizon on '{stage.name}', with its pauses"
                        )
        return causes

    @staticmethod
    def _shortest(job: Sequence[Order], unit: Unit, start: Instant) -> float:
        return unit.calendar.shortest(start, sum(order.durations[unit.name] for order in job), unit.pausable)

    @staticmethod
    def _passed(
        order: Order, stages: Sequence[RouteStage], moment: Instant, transfers: bool = True
    ) -> Instant:
        """The soonest that an order has passed these stages, if it has them to itself."""
        for stage in stages:
            units = [unit for unit in stage.units if unit.name in order.durations]
            ends = (u.calendar.earliest_end(moment, order.durations[u.name], u.pausable) for u in units)
            moment = min(ends, default=np.inf) + stage.transfer * transfers
        return moment

    def share_after(self, grid: TimeGrid, due: Instant) -> float:
        """The share of the working time up to a date that lies after the grid, on the stage with the most."""
        spans = TimeGrid(np.array([grid.start, grid.end, due]))
        hours = (stage.calendar.hours(spans) for stage in self.stages)
        return max(float(later / (within + later)) if within else 1.0 for within, later in hours)

    def _due_by(self, due: Instant) -> list[Order]:
        return [order for order in self.state.orders.values() if order.due and order.due <= due]

    @staticmethod
    def _work(order: Order, stage: RouteStage) -> float:
        """Its seconds on the stage's quickest unit."""
        return min(order.durations.get(unit.name, np.inf) for unit in stage.units)

    def _busy(self, order: Order, stage: RouteStage) -> float:
        """The seconds until that unit can start the next order."""
        if stage.unbroken and order.group:
            return self._work(order, stage)
        setup = min(unit.setup for unit in stage.units)
        return self.steps.seconds * self.steps.count(min(self._work(order, stage) + setup, 1e9))

    def _changeovers(self, orders: Sequence[Order], stage: RouteStage) -> float:
        """The least seconds that it takes to set up once for each product that no unit is set up for."""
        if not all(unit.changeovers for unit in stage.units):
            return 0.0
        present = {self.state.units[unit.name].product for unit in stage.units}
        # A unit may come from any product that is on order, whatever its date.
        sources = present | {order.product for order in self.state.orders.values()}
        return sum(
            min(
                unit.changeover(source, product).seconds
                for unit in stage.units
                for source in sources - {product}
            )
            for product in {
                order.product for order in orders if order.product and order.product not in present
            }
        )

    def may_wait(self, due: Instant, moments: Array) -> Array:
        """How many of the orders due by then can still be finished after each moment, at the bottleneck."""
        orders, most = self._due_by(due), np.full(len(moments), np.inf)
        for index, stage in enumerate(self.stages):
            if ahead := [order for order in orders if order.stage <= index]:
                busy = sum(self._busy(order, stage) for order in ahead) + self._changeovers(ahead, stage)
                end = self._deadline(ahead, index, float(moments[0]), self.steps.floor(due))
                times = list(self._working_times(stage, float(moments[0]), end))
                turns = sum(self._turns(unit, times, moments, busy / len(ahead)) for unit in stage.units)
                most = np.minimum(most, turns + len(orders) - len(ahead))
        return most

    def _deadline(self, orders: Sequence[Order], index: int, now: Instant, due: Instant) -> Instant:
        """When a stage must be done, so that the later ones can follow.

        This matters only with windows. Without them, the plan that first sees the date can still make it.
        """
        for stage in self.stages[:index:-1] if self.has_windows else ():
            seconds = min(self._work(order, stage) for order in orders)
            due = max(now, *(u.calendar.latest_start(now, due, seconds, u.pausable) for u in stage.units))
        return due

    @staticmethod
    def _turns(unit: Unit, times: Sequence[Span], moments: Array, seconds: float) -> Array:
        """How many jobs of that length a unit can finish after each moment, within these times."""
        opens, closes = unit.calendar.spans(float(moments[0]))
        # A setup may go on after a window has closed.
        closes = closes + unit.setup * (not unit.pausable)
        cut = np.hstack([[np.maximum(opens, first), np.minimum(closes, last)] for first, last in times])
        opens, closes = cut[:, cut[0] < cut[1], None]
        # An order that is in progress at a moment can still be finished after it.
        if unit.pausable:
            left = np.maximum(closes - np.maximum(opens, moments), 0).sum(axis=0)
            return np.asarray(np.ceil(np.maximum(left - ROUNDING, 0) / seconds))
        begun = np.ceil(np.maximum(closes - moments - ROUNDING, 0) / seconds)
        return np.asarray(np.minimum(begun, (closes - opens + ROUNDING) // seconds).sum(axis=0))

    def _working_times(self, stage: RouteStage, start: Instant, end: Instant) -> Iterator[Span]:
        """The spans up to `end` in which no standing limit shuts the stage out, the first from long ago."""
        orders, opens = self.state.orders.values(), 0.0
        least_kw = min(order.power.get(unit.name, unit.kw) for unit in stage.units for order in orders)
        for shut, reopens in sorted(
            span for cap in self.caps for span in cap.capped_below(least_kw, start, end)
        ):
            yield opens, max(shut, opens)
            opens = max(opens, reopens)
        yield opens, max(end, opens)

    def earliest_finish(self, due: Instant, now: Instant, left_out: Collection[int] = ()) -> Instant:
        """No schedule finishes all the orders that are due by then any sooner."""
        orders, finish = [order for order in self._due_by(due) if order.number not in left_out], now
        for index, stage in enumerate(self.stages):
            waiting = [o for o in orders if o.stage < index or (o.stage == index and o.ready is not None)]
            if not waiting:
                continue
            busy = sum(self._busy(order, stage) for order in waiting) / len(stage.units)
            work = sum(self._work(order, stage) for order in waiting) / len(stage.units)
            # The stage is busy with what it has begun and with changeovers, or waits for its first order.
            first = min(self._arrival(order, index, now) for order in waiting)
            before = self._in_progress(stage, due) + self._changeovers(waiting, stage)
            begins, ends = max(now + before / len(stage.units), first), []
            for last in waiting:
                # The last order needs no setup after it, but must pass the later stages.
                start = begins + busy - self._busy(last, stage)
                if stage.calendar.windows:  # setups go on outside them, and work does not
                    others = max(work - self._work(last, stage), 0)
                    start = max(start, stage.calendar.earliest_end(max(now, first), others, pauses=True))
                ends.append(self._passed(last, self.stages[index:], start, transfers=False))
            finish = max(finish, min(ends))
        return finish

    def _arrival(self, order: Order, stage: int, now: Instant) -> Instant:
        """The soonest that an order reaches a stage. One that is on a unit may be about to leave it."""
        ahead = self.stages[order.stage + (order.ready is None) : stage]
        return self._passed(order, ahead, max(order.ready or now, now))

    def _in_progress(self, stage: RouteStage, due: Instant) -> float:
        seconds = 0.0
        for unit in stage.units:
            if job := self.state.units[unit.name].job:
                begun = [self.state.orders[number] for number in job.orders[: job.begun]]
                # Work for a later date need not end by this one, so on one of several units it may not count.
                if len(stage.units) == 1 or (begun[-1].due or np.inf) <= due:
                    seconds += max(sum(order.durations[unit.name] for order in begun) - job.progress, 0)
        return seconds

    def foreseen_delays(self, grid: TimeGrid) -> Iterator[tuple[SoftConstraint, float, Instant]]:
        """Each due date beyond the grid that no plan can keep, with the least delay in hours.

        An order that fits in no window counts as one, whatever its date.
        """
        misfits = self.misfits(grid.start)
        for number, cause in misfits.items():
            yield (
                SoftConstraint(self.route, f"order {number} {cause}", Rank.PRODUCTION, "orders", 1.0),
                1,
                grid.start,
            )
        for due in sorted({order.due for order in self.state.orders.values() if order.due}):
            late = self.earliest_finish(due, grid.start, misfits) - due
            if late > ROUNDING and np.isfinite(late) and not steps_from_due(grid, due, self.steps).any():
                rule = f"will be late for {local(due, self.steps.zone):%Y-%m-%d %H:%M}"
                yield SoftConstraint(self.route, rule, Rank.PRODUCTION, "h", 1.0), late / HOUR, due
