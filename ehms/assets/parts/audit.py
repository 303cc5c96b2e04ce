"""The verifier's own reading of windows and closing levels. No formulation may import it.

The formulations turn a window into spans of time. Here each minute's reading of the local clock is tested
against the window instead, so that one bug cannot be in both.
"""

from collections.abc import Sequence
from datetime import date, timedelta, tzinfo

import numpy as np

from ehms.domain.checks import Checks
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import SoftConstraint
from ehms.series.calendar import DAY_MINUTES, Once, Recurring, Window
from ehms.series.clock import HOUR, MINUTE, local
from ehms.series.grid import Array, TimeGrid

_EPOCH = date(1970, 1, 1)
# Zones change their offset only on quarter-hours, and by two hours at most.
_QUARTER, _LARGEST_CHANGE = 15 * MINUTE, 2 * HOUR


def is_open(windows: Sequence[Window], moments: Array, zone: tzinfo) -> Array:
    """Whether each of these moments, which are in order, lies in any of the windows."""
    found, minutes = np.zeros(len(moments), bool), _local_minutes(moments, zone)
    for window in windows:
        if isinstance(window, Once):
            found |= (moments >= window.opens) & (moments < window.closes)
            continue
        for days_ago in (0, 1):  # a window that passes midnight belongs to its first day
            days, minute = minutes // DAY_MINUTES - days_ago, minutes % DAY_MINUTES + days_ago * DAY_MINUTES
            named = [day for day in np.unique(days) if _applies(window, _EPOCH + timedelta(days=int(day)))]
            found |= np.isin(days, named) & (minute >= window.opens) & (minute < window.closes)
    return found


def samples(windows: Sequence[Window], grid: TimeGrid) -> tuple[Array, Array]:
    """All moments of a grid at which a window can open or close, and where each step's moments begin."""
    edges = [edge for window in windows if isinstance(window, Once) for edge in (window.opens, window.closes)]
    moments = np.union1d(np.arange(grid.start // MINUTE * MINUTE, grid.end, MINUTE), [*grid.starts, *edges])
    moments = moments[(moments >= grid.start) & (moments < grid.end)]
    return moments, np.searchsorted(moments, grid.starts)


def open_throughout(windows: Sequence[Window], grid: TimeGrid, zone: tzinfo) -> Array:
    moments, firsts = samples(windows, grid)
    return np.logical_and.reduceat(is_open(windows, moments, zone), firsts)


def open_at_all(windows: Sequence[Window], grid: TimeGrid, zone: tzinfo) -> Array:
    moments, firsts = samples(windows, grid)
    return np.logical_or.reduceat(is_open(windows, moments, zone), firsts)


def audit_closing_level(
    result: SimulationResult, checks: Checks, constraint: SoftConstraint, final: float | None
) -> None:
    """The level at the plan's end must be that of the closing state, or else the site file's `final`."""
    snapshot, end = result.snapshot, result.grid.end
    targets = snapshot.terminal_targets
    is_steered = bool(targets.levels.get(constraint.asset)) and targets.times[0] <= end <= targets.times[-1]
    least = snapshot.closing[constraint.asset]["level"] if snapshot.closing is not None else final
    if least is not None and not (snapshot.open_ended or is_steered):
        level = result.states[constraint.asset]["level"] + result.flows.finishing[constraint.asset]
        checks.shortfall_once(constraint, least - level, (end, end))


def _local_minutes(moments: Array, zone: tzinfo) -> Array:
    """Minutes since 1970 on the local clock, which here stands still while an hour is repeated."""
    quarters = np.arange((moments[0] - _LARGEST_CHANGE) // _QUARTER, moments[-1] // _QUARTER + 1) * _QUARTER
    offsets = np.array(
        [(local(start, zone).utcoffset() or timedelta()).total_seconds() for start in quarters]
    )
    latest_before = np.maximum.accumulate(np.append(-np.inf, (quarters + offsets + _QUARTER - 1)[:-1]))
    index = np.searchsorted(quarters, moments, side="right") - 1
    return np.asarray(np.maximum(moments + offsets[index], latest_before[index]) // MINUTE)


def _applies(window: Recurring, day: date) -> bool:
    is_holiday = f"{day:%Y-%m-%d}" in window.holidays or f"{day:%m-%d}" in window.holidays
    return (6 if is_holiday else day.weekday()) in window.weekdays and day.month - 1 in window.months
