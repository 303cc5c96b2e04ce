"""What the work that is left says of due dates beyond the horizon, where no plan schedules it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ehms.assets.route.plant import Order, RouteStage, RouteState
from ehms.assets.route.shop import steps_from_due
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps


class Backlog:
    def __init__(self, route: str, stages: Sequence[RouteStage], steps: Steps, state: RouteState) -> None:
        self.route, self.stages, self.steps, self.state = route, stages, steps, state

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
                turns = np.ceil((self.steps.floor(due) - moments - ROUNDING) / np.mean(busy))
                most = np.minimum(most, len(stage.units) * turns + len(orders) - len(busy))
        return most

    def earliest_finish(self, due: Instant, now: Instant) -> Instant:
        """No schedule finishes all the orders that are due by then any sooner."""
        orders, finish = self._due_by(due), now
        for index, stage in enumerate(self.stages):
            waiting = [o for o in orders if o.stage < index or (o.stage == index and o.ready is not None)]
            if not waiting:
                continue
            work = sum(self._busy(order, stage) for order in waiting) + self._in_progress(stage, due)
            # The last order needs no setup after it, but must pass the later stages.
            last = min(
                sum(self._work(order, later) for later in self.stages[index:]) - self._busy(order, stage)
                for order in waiting
            )
            finish = max(finish, now + work / len(stage.units) + last)
        return finish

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
