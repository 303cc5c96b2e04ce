"""What is done at fixed times. APScheduler fires these jobs in `ehms run`, and ticks do on a fast clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from enum import Enum, auto
from functools import partial
from itertools import count
from typing import Protocol

from ehms.series.calendar import parse_clock, wall_clock
from ehms.series.clock import HOUR, MINUTE, Instant, local
from ehms.series.polled import Polled
from ehms.site.site import Site

# Every time zone's offset, and every change of it, is a multiple of this many seconds.
_OFFSET_UNIT = 900


class Task(Enum):
    FETCH = auto()
    READ_FILES = auto()
    LEARN = auto()
    PRUNE = auto()
    BACK_UP = auto()
    CYCLE = auto()


@dataclass(frozen=True, eq=False)
class Job:
    task: Task
    next_after: Callable[[Instant], Instant]
    """The first time at which the job is due, strictly after a given time."""
    grace: int | None
    """A run that is more seconds late than this is left out. With None, it is made however late."""
    source: Polled | None = None
    """The series that a FETCH is for."""


def timetable(site: Site, start: Instant) -> list[Job]:
    """Jobs that are due together fire in this order, so the cycle sees what the others have brought."""
    urls = [file for file in site.files().values() if isinstance(file, Polled)]
    backups = [site.spec.history.backup] if site.spec.history.backup else []
    return [
        # Stale prices and forecasts spoil every plan, so these three run however late.
        *(Job(Task.FETCH, _every(url.every, start), grace=None, source=url) for url in urls),
        Job(Task.READ_FILES, _every(1), grace=None),
        Job(Task.LEARN, _every(HOUR), grace=None),
        # After a stall, control needs the loop first, and the next run deletes what this one has left.
        Job(Task.PRUNE, _every(5 * MINUTE, start), grace=10),
        # A late backup is better than a day without one.
        *(Job(Task.BACK_UP, partial(_next_daily, backup.at, site.zone), grace=None) for backup in backups),
        # The later a cycle is, the more the plant needs it.
        Job(Task.CYCLE, partial(next_cycle, site), grace=None),
    ]


def next_cycle(site: Site, after: Instant) -> Instant:
    """When the site's local clock next shows a multiple of `control.every`, or skips one as it changes."""
    every = int(site.control.every)
    stride = math.gcd(every, _OFFSET_UNIT)

    def on_local_clock(moment: Instant) -> float:
        return moment + (local(moment, site.zone).utcoffset() or timedelta()).total_seconds()

    moment = after // stride * stride
    while True:
        before, moment = on_local_clock(moment), moment + stride
        shown = on_local_clock(moment)
        if shown % every == 0 or shown // every > before // every:
            return moment


def _next_daily(time_of_day: str, zone: tzinfo, after: Instant) -> Instant:
    """Once on each local day, also if a change of the clocks skips or repeats that time."""
    today, minutes = local(after, zone).date(), parse_clock(time_of_day)
    moments = (wall_clock(today + timedelta(days), minutes, zone) for days in count())
    return next(moment for moment in moments if moment > after)


def _every(seconds: float, origin: Instant = 0.0) -> Callable[[Instant], Instant]:
    """Only whole seconds are used, since they pass through APScheduler's datetimes without rounding."""
    period, first = math.ceil(seconds), math.floor(origin)
    return lambda after: after // 1 + period - (after // 1 - first) % period


class Scheduler(Protocol):
    def due(self, now: Instant) -> list[Job]:
        """The jobs that have fired since the last call, each only once."""


class TickScheduler:
    """Fires the timetable on a simulated clock. That clock moves in strides, so no run counts as late."""

    def __init__(self, site: Site, start: Instant) -> None:
        self._next = {job: job.next_after(start) for job in timetable(site, start)}

    def due(self, now: Instant) -> list[Job]:
        due = [job for job, moment in self._next.items() if moment <= now]
        self._next = {job: job.next_after(now) for job in self._next}
        return due
