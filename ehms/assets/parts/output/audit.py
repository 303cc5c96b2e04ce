"""The verifier's own reading of what is due. The formulation reads it in `Output.dues` and `Backlog`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from ehms.assets.parts.output.dues import Due, Quota
from ehms.assets.parts.output.orders import Order
from ehms.domain.result import SimulationResult
from ehms.series.calendar import DAY_MINUTES, wall_clock
from ehms.series.clock import local
from ehms.series.grid import Array, TimeGrid

_ONE_DAY = timedelta(days=1)


def amounts_lacking(
    store: str,
    production: Sequence[Due | Quota],
    made_before: dict[str, float],
    inflows: tuple[Array, Array],
    result: SimulationResult,
) -> Iterator[tuple[Due, float]]:
    """Each amount whose deadline lies in the plan, and by how much the plan falls short of it."""
    grid, (flow, lots) = result.grid, inflows
    flowed = np.append(0, np.cumsum(flow * grid.hours))
    for due in (due for entry in production for due in _deadlines(entry, grid)):
        if not (grid.start < due.deadline <= grid.end and due.opens < due.deadline):
            continue
        on_schedule = due.amount * float(np.interp(grid.start, (due.opens, due.deadline), (0, 1)))
        for override in result.snapshot.overrides:
            if (override.asset, override.action) == (store, "target") and due.deadline <= override.until:
                due = replace(due, amount=override.value or 0.0)
        made = made_before.get(due.key, on_schedule if due.recurring else 0.0)
        made += np.diff(np.interp((due.opens, due.deadline), grid.edges, flowed))[0]
        made += lots[(grid.edges > due.opens) & (grid.edges <= due.deadline)].sum()
        yield due, due.amount - float(made)


def backlogs(
    orders: Sequence[Order], inflows: tuple[Array, Array], grid: TimeGrid
) -> Iterator[tuple[int, float]]:
    """For each priority, what is missing at its orders' due times, weighed as the model weighs it."""
    flow, lots = inflows
    for priority in {order.priority for order in orders}:
        urgent, missing = [order for order in orders if order.priority <= priority], 0.0
        for due in {o.due for o in urgent if o.priority == priority and grid.start < o.due <= grid.end}:
            made = flow @ grid.hours_within(grid.start, due) + lots[grid.edges <= due].sum()
            missing += max(sum(order.amount - order.made for order in urgent if order.due <= due) - made, 0)
        yield priority, missing * float(grid.hours.max())


def _deadlines(entry: Due | Quota, grid: TimeGrid) -> Iterator[Due]:
    """A quota is due on each day that is the last of a period."""
    if isinstance(entry, Due):
        yield entry
        return
    day = local(grid.start, entry.zone).date() - 2 * _ONE_DAY
    while (day := day + _ONE_DAY) <= local(grid.end, entry.zone).date():
        first, is_last = {
            "day": (day, True),
            "week": (day - 6 * _ONE_DAY, day.weekday() == 6),
            "month": (day.replace(day=1), (day + _ONE_DAY).day == 1),
        }[entry.per]
        if is_last and first.weekday() in entry.weekdays:
            is_overnight = entry.per == "day" and entry.deadline <= entry.opens
            deadline = wall_clock(day, entry.deadline + DAY_MINUTES * is_overnight, entry.zone)
            yield Due(entry.amount, wall_clock(first, entry.opens, entry.zone), deadline, recurring=True)
