"""What the work that is left says of due dates beyond the horizon, where no plan schedules it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ehms.assets.route.plant import Order, RouteStage, RouteState
from ehms.assets.route.shop import steps_from_due
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.capabilities import CapsPower
from ehms.series.calendar import Span
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps


class Backlog:
    def __init__(
        self,
        route: str,
        stages: Sequence[RouteStage],
        steps: Steps,
        state: RouteState,
        caps: Sequence[CapsPower],
    ) -> None:
        self.route, self.stages, self.steps, self.state, self.caps = route, stages, steps, state, caps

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

    def may_wait(self, due: Instant, moments: Array) -> Array:
        """How many of the orders due by then can still be finished after each moment, at the bottleneck."""
        orders, most = self._due_by(due), np.full(len(moments), np.inf)
        for index, stage in enumerate(self.stages):
            if busy := [self._busy(order, stage) for order in orders if order.stage <= index]:
                turns = np.zeros(len(moments))
                for opens, closes in self._working_times(stage, float(moments[0]), self.steps.floor(due)):
                    # An order that is in progress at a moment can still be finished after it.
                    begun = np.ceil(np.maximum(closes - moments - ROUNDING, 0) / np.mean(busy))
                    turns += np.minimum(begun, (closes - opens + ROUNDING) // np.mean(busy))
                most = np.minimum(most, len(stage.units) * turns + len(orders) - len(busy))
        return most

    def _working_times(self, stage: RouteStage, start: Instant, end: Instant) -> Iterator[Span]:
        """The spans up to `end` in which no standing limit shuts the stage out, the first from long ago."""
        least_kw, opens = min(unit.kw for unit in stage.units), 0.0
        for shut, reopens in sorted(
            span for cap in self.caps for span in cap.capped_below(least_kw, start, end)
        ):
            yield opens, max(shut, opens)
            opens = max(opens, reopens)
        yield opens, max(end, opens)

    def earliest_finish(self, due: Instant, now: Instant) -> Instant:
        """No schedule finishes all the orders that are due by then any sooner."""
        orders, finish = self._due_by(due), now
        for index, stage in enumerate(self.stages):
            waiting = [o for o in orders if o.stage < index or (o.stage == index and o.ready is not None)]
            if not waiting:
                continue
            work = sum(self._busy(order, stage) for order in waiting) / len(stage.units)
            # The stage is busy with what it has begun, or waits for its first order.
            first = min(self._arrival(order, index, now) for order in waiting)
            begins = max(now + self._in_progress(stage, due) / len(stage.units), first)
            # The last order needs no setup after it, but must pass the later stages.
            last = min(
                sum(self._work(order, later) for later in self.stages[index:]) - self._busy(order, stage)
                for order in waiting
            )
            finish = max(finish, begins + work + last)
        return finish

    def _arrival(self, order: Order, stage: int, now: Instant) -> Instant:
        """The soonest that an order reaches a stage. One that is on a unit may be about to leave it."""
        ahead = self.stages[order.stage + (order.ready is None) : stage]
        return max(order.ready or now, now) + sum(self._work(order, s) + s.transfer for s in ahead)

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
        """Each due date beyond the grid that no plan can keep, with the least delay in hours."""
        for due in sorted({order.due for order in self.state.orders.values() if order.due}):
            late = self.earliest_finish(due, grid.start) - due
            if late > ROUNDING and np.isfinite(late) and not steps_from_due(grid, due, self.steps).any():
                rule = f"will be late for {local(due, self.steps.zone):%Y-%m-%d %H:%M}"
                yield SoftConstraint(self.route, rule, Rank.PRODUCTION, "h", 1.0), late / HOUR, due
