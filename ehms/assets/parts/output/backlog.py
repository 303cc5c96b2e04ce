"""What the open orders ask of one plan, and what becomes of them in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ehms.assets.parts.output.allocation import Allocation, allocate, best_sequence
from ehms.assets.parts.output.cumulative import Cumulative
from ehms.assets.parts.output.makers import Makers
from ehms.assets.parts.output.orders import Order
from ehms.assets.parts.output.reach import Bound, Reach
from ehms.domain.checks import Shortfall
from ehms.domain.order import OrderStatus
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.clock import DAY, HOUR, MINUTE, Instant
from ehms.series.grid import Array

# A late order's finish is estimated up to this far beyond the plan.
_FARTHEST_FINISH = 92 * DAY


def late_order(asset: str, unit: str, orders: Sequence[Order], priority: int) -> SoftConstraint:
    scale = sum(order.amount for order in orders if order.priority == priority)
    return SoftConstraint(
        asset, f"short of an order of priority {priority}", Rank.PRODUCTION, unit, scale, priority
    )


def status_of(asset: str, unit: str, order: Order) -> OrderStatus:
    status = "done" if order.finish is not None else "cancelled" if order.is_withdrawn else "open"
    return OrderStatus(
        asset, order.id, status, order.due, order.priority, order.amount, order.made, unit, order.finish  # type: ignore[arg-type]
    )  # fmt: skip


@dataclass(frozen=True)
class Backlog:
    asset: str
    unit: str
    orders: list[Order]
    makers: Makers
    snapshot: Snapshot

    @cached_property
    def dues(self) -> Array:
        return np.array([order.due for order in self.orders])

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.makers.stores, self.makers.plant, self.snapshot)

    @cached_property
    def _by_dues(self) -> Array:
        return self.reach.by_then(self.dues)

    def needs_beyond(self, priority: float) -> list[tuple[Bound, float]]:
        """Per bound, what the plan's output and the bound's stock must come to for the orders due later."""
        is_later = self.dues > self.snapshot.grid.end
        is_later &= np.array([order.priority <= priority for order in self.orders])
        if self.snapshot.closing is not None or not is_later.any():
            return []
        needs = (self.due_by(self.dues, priority) - self._by_dues)[:, is_later].max(axis=1).tolist()
        return [(bound, need) for bound, need in zip(self.reach.bounds, needs, strict=True) if need > 0]

    def due_by(self, moments: Array, priority: float = np.inf) -> Array:
        """What remains of the orders that are due by each moment, and have this priority or a higher one."""
        remaining = np.array([order.remaining * (order.priority <= priority) for order in self.orders])
        by_due = np.argsort(self.dues)
        amounts = np.append(0, np.cumsum(remaining[by_due]))
        return np.asarray(amounts[np.searchsorted(self.dues[by_due], moments, side="right")])

    def requirements(self) -> Iterator[tuple[SoftConstraint, Array, Array]]:
        """For each priority: some moments, and what must have been made by each.

        The moments are the due times and, from the first of them on, the ends of the steps. So a late order
        counts for as long as it is late. The grid's end also has what the time after it is too short for.
        """
        grid, priorities = self.snapshot.grid, np.array([order.priority for order in self.orders])
        for priority in np.unique(priorities).tolist():
            first = min(self.dues[priorities == priority].min(), grid.end)
            moments = np.union1d(self.dues[priorities <= priority], grid.ends)
            moments = moments[(moments >= first) & (moments > grid.start) & (moments <= grid.end)]
            amounts = self.due_by(moments, priority)
            needs = self.needs_beyond(priority)
            amounts[-1] = max([amounts[-1], *(need for bound, need in needs if not bound.weights)])
            if amounts[-1] > 0 or needs:
                yield late_order(self.asset, self.unit, self.orders, priority), moments, amounts

    def simulate(self, result: SimulationResult, output: Cumulative, is_sequenced: bool) -> list[Order]:
        """Returns the orders as they are at the grid's end. A slice of a run keeps its plan's sequence."""
        grid, is_plan = result.grid, not self.snapshot.open_ended
        stocks = (
            np.array([bound.stock(result) for bound in self.reach.bounds])
            if is_plan or not is_sequenced
            else None
        )
        most_later = 0 * self.dues if stocks is None else self.reach.most(self.dues, stocks)
        sequence = self.orders if stocks is None else self._sequence(output, most_later)
        allocations = allocate(sequence, output)
        if is_plan:
            for constraint, moments, amounts in self.requirements():
                for bound, need in self.needs_beyond(constraint.priority):
                    amounts[-1] = max(amounts[-1], need - bound.stock(result))
                missing = float(np.maximum(amounts - output.at(moments), 0).sum())
                result.checks.shortfall_totals[constraint] += missing * float(grid.hours.max())
        looks_beyond, ahead = is_plan and self.snapshot.closing is None, 0.0
        later = dict(zip((o.id for o in self.orders), most_later, strict=True)) if looks_beyond else {}
        earliest = self._finder(stocks) if stocks is not None else None
        for allocation in allocations:
            order, finish = allocation.order, allocation.finish(output)
            ahead += allocation.missing(output.total)
            lacking = self._lacking_when_due(allocation, output, ahead - later.get(order.id, np.inf))
            if lacking:
                constraint = late_order(self.asset, self.unit, self.orders, order.priority)
                until = max(finish or grid.end, order.due)
                result.checks.shortfalls.append(Shortfall(constraint, lacking, order.due, until, (order.id,)))
            if is_plan:
                status = replace(status_of(self.asset, self.unit, order), finish=finish)
                if finish is None and looks_beyond and earliest:
                    expected = earliest(ahead - order.tolerance, ahead) if lacking else order.due
                    status = replace(status, finish=expected, is_estimate=True)
                result.report.orders.append(status)
        return [allocation.carried_over(output) for allocation in allocations]

    def _sequence(self, output: Cumulative, most_later: Array) -> list[Order]:
        if len({order.priority for order in self.orders}) == 1:
            return sorted(self.orders, key=lambda order: order.due)
        return best_sequence(self.orders, (output.at(self.dues) + most_later).tolist())

    def _lacking_when_due(self, allocation: Allocation, output: Cumulative, beyond_reach: float) -> float:
        order, grid = allocation.order, output.grid
        if order.due > grid.end:
            lacking = min(beyond_reach, allocation.missing(output.total))
            return float(lacking) if lacking > order.tolerance else 0.0
        return allocation.missing(float(output.at(order.due))) if order.received < grid.end else 0.0

    def _finder(self, stocks: Array) -> Callable[[float, float], Instant | None]:
        """Finds when an amount can be made after the grid's end at the earliest, or nearly that amount."""

        @cache
        def sampled(start: Instant, seconds: float, step: float) -> tuple[Array, Array]:
            moments = start + np.arange(0, seconds + 1, step)
            return moments, self.reach.most(moments, stocks)

        def earliest(nearly: float, amount: float) -> Instant | None:
            hours, most = sampled(self.snapshot.grid.end, _FARTHEST_FINISH, HOUR)
            if nearly > most[-1]:
                return None
            # Lots and shifts make the bound uneven within an hour.
            minutes, most = sampled(hours[max(int(np.searchsorted(most, nearly)), 1) - 1], HOUR, MINUTE)
            # A rounding error must not wait for another batch or shift.
            amount = min(amount, most[-1])
            after = int(np.searchsorted(most, amount).clip(1, len(most) - 1))
            if most[after - 1] >= nearly and most[after - 1] == most[max(after - 2, 0)]:
                return float(minutes[np.searchsorted(most, nearly)])
            return float(np.interp(amount, most[after - 1 : after + 1], minutes[after - 1 : after + 1]))

        return earliest
