"""Fires the timetable on the wall clock, with APScheduler. A job only posts a trigger for the next tick."""

import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from ehms.control.timetable import Job, Task
from ehms.series.clock import HOUR, Instant

# APScheduler lists every missed run before it coalesces them. After a jump from 1970 that would take hours.
_LISTED_BACK = HOUR


class _Trigger(BaseTrigger):  # type: ignore[misc]
    """APScheduler's interval trigger ignores the local clock, and cron cannot say 'every 90 min'."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def __str__(self) -> str:
        return "the site's timetable"  # for APScheduler's warning about a run that is left out

    def after(self, moment: Instant) -> datetime:
        return datetime.fromtimestamp(self.job.next_after(moment), UTC)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return self.after(max((previous_fire_time or now).timestamp(), now.timestamp() - _LISTED_BACK))


class WallClockScheduler:
    def __init__(self, wake: Callable[[], None]) -> None:
        """`wake` ends the control loop's wait for its next tick."""
        self._wake = wake
        self._posted: dict[Job, Instant] = {}
        """When each job that the controller has yet to see last fired."""
        self._lock = threading.Lock()
        # This executor runs jobs on the scheduler's thread. Posting takes no time, and so keeps its order.
        self._scheduler = BackgroundScheduler(timezone=UTC, executors={"default": DebugExecutor()})

    def load(self, jobs: list[Job], start: Instant) -> None:
        """Replace the timetable with one that counts from `start`."""
        self._scheduler.remove_all_jobs()
        for position, job in enumerate(jobs):
            trigger = _Trigger(job)
            self._scheduler.add_job(
                self._post,
                trigger,
                [job],
                id=f"{position:04}",  # jobs that are due together run in the order of their ids
                name=job.task.name.lower(),
                next_run_time=trigger.after(start),
                # Every task works from the present state, so one run makes up for any number of missed ones.
                coalesce=True,
                misfire_grace_time=job.grace,
            )

    def due(self, now: Instant) -> list[Job]:
        self._rearm()
        with self._lock:
            # A job that fired after the tick read its clock belongs to the next tick.
            due = [job for job, fired in self._posted.items() if fired <= now]
            self._posted = {job: fired for job, fired in self._posted.items() if fired > now}
        return due

    def _post(self, job: Job) -> None:
        with self._lock:
            self._posted[job] = time.time()
        if job.task is Task.CYCLE:  # the other tasks can wait a second
            self._wake()

    def _rearm(self) -> None:
        """APScheduler keeps run times on the wall clock but sleeps on a monotonic one, and so misses a jump.

        After a jump back, its run times lie too far ahead. After one forward, it would sleep through them.
        """
        for armed in self._scheduler.get_jobs():
            run_time, now = armed.next_run_time, time.time()  # in this order, as the job may fire meanwhile
            if run_time > (sooner := armed.trigger.after(now)):
                armed.modify(next_run_time=sooner)
            elif run_time.timestamp() <= now:
                self._scheduler.wakeup()

    def __enter__(self) -> Self:
        self._scheduler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.shutdown()
