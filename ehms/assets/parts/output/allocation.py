"""Which order each part of the output is made for. Orders are filled one after the other."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ehms.assets.parts.output.cumulative import Cumulative
from ehms.assets.parts.output.orders import Order
from ehms.series.clock import Instant


def best_sequence(orders: Sequence[Order], made_by_due: Sequence[float]) -> list[Order]:
    """Earliest due date first, but no order delays one of a higher priority beyond its due time.

    `made_by_due` is the output up to each order's due time. That amount serves as its deadline. An order
    that cannot keep its deadline gets the earliest one that it can keep.
    """
    sequence: list[Order] = []
    deadlines: list[float] = []
    amounts: list[float] = []
    pairs = sorted(zip(orders, made_by_due, strict=True), key=lambda pair: (pair[0].priority, pair[0].due))
    for order, deadline in pairs:
        ends = np.cumsum([0.0, *amounts])
        delayed = np.flatnonzero(ends[1:] + order.remaining - order.tolerance > deadlines)
        place = max(bisect_right(deadlines, deadline), int(delayed.max(initial=-1)) + 1)
        sequence.insert(place, order)
        deadlines.insert(place, max(deadline, float(ends[place]) + order.remaining))
        amounts.insert(place, order.remaining)
    return sequence


@dataclass
class Allocation:
    """An order's parts of the output. Each part lies between two values of the cumulative output."""

    order: Order
    parts: list[tuple[float, float]] = field(default_factory=list)

    def missing(self, output: float) -> float:
        """What it still lacks once the cumulative output has reached this value."""
        lacking = self.order.remaining - sum(min(max(output, low), high) - low for low, high in self.parts)
        return lacking if lacking > self.order.tolerance else 0.0

    def finish(self, output: Cumulative) -> Instant | None:
        if self.missing(output.total):
            return None
        return output.reaches(self.parts[-1][1], self.order.tolerance) if self.parts else output.grid.start

    def carried_over(self, output: Cumulative) -> Order:
        """The order as it is at the grid's end."""
        if not self.parts:
            return self.order
        missing = self.missing(output.handed_over)
        finish = None if missing else self.finish(output)
        return self.order.model_copy(update={"made": self.order.amount - missing, "finish": finish})


def allocate(sequence: Sequence[Order], output: Cumulative) -> list[Allocation]:
    grid, allocations = output.grid, [Allocation(order) for order in sequence]
    arrivals = sorted({order.received for order in sequence if grid.start < order.received < grid.end})
    bounds = [0.0, *output.at(np.array(arrivals)).tolist(), output.total]
    for since, (low, high) in zip([grid.start, *arrivals], pairwise(bounds), strict=True):
        for allocation in allocations:
            if low >= high:
                break
            if allocation.order.received <= since and (missing := allocation.missing(low)):
                allocation.parts.append((low, low := min(low + missing, high)))
    return allocations
