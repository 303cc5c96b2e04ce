"""The verifier's own reading of what a store has due. The formulation reads it in `Store.dues`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from ehms.assets.store.production import Due, Quota
from ehms.domain.result import SimulationResult
from ehms.series.calendar import DAY_MINUTES, wall_clock
from ehms.series.clock import local
from ehms.series.grid import TimeGrid

_ONE_DAY = timedelta(days=1)


def amounts_lacking(
    store: str, production: Sequence[Due | Quota], made_before: dict[str, float], result: SimulationResult
) -> Iterator[tuple[Due, float]]:
    """Each amount whose deadline lies in the plan, and by how much the plan falls short of it."""
    grid = result.grid
    flowed = np.append(0, np.cumsum(result.flows.made[store] * grid.hours))
    for due in (due for entry in production for due in _deadlines(entry, grid)):
        if not (grid.start < due.deadline <= grid.end and due.opens < due.deadline):
            continue
        on_schedule = due.amount * float(np.interp(grid.start, (due.opens, due.deadline), (0, 1)))
        for override in result.snapshot.overrides:
            if (override.asset, override.action) == (store, "target") and due.deadline <= override.until:
                due = replace(due, amount=override.value or 0.0)
        made = made_before.get(due.key, on_schedule if due.recurring else 0.0)
        made += np.diff(np.interp((due.opens, due.deadline), grid.edges, flowed))[0]
        lots = np.append(result.flows.added[store], result.flows.finishing[store])
        made += lots[(grid.edges > due.opens) & (grid.edges <= due.deadline)].sum()
        yield due, due.amount - float(made)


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
