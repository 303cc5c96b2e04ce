"""One site's closed loop. It owns no thread and no clock: its caller ticks it and does the planning."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from ehms.control.clock import ClockSupervisor
from ehms.control.cycle import Cycle, Planner
from ehms.control.dispatch.availability import Availability
from ehms.control.dispatch.dispatcher import Dispatcher
from ehms.control.dispatch.executor import PlanExecutor
from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.forecaster import Forecaster
from ehms.control.inputs.inbox import Inbox
from ehms.control.inputs.intake import Intake
from ehms.control.inputs.metering import Metering
from ehms.control.inputs.summaries import Summaries, money_flows
from ehms.control.lifecycle import Cycles
from ehms.control.operator.alarms import Alarms
from ehms.control.operator.overrides import Overrides
from ehms.control.publisher import Publisher
from ehms.control.timetable import Scheduler, Task, TickScheduler
from ehms.control.triggers import Reason, Triggers, Urgency
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.history.database import HistoryError
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.history.upkeep import prune
from ehms.planning.plan import Plan
from ehms.plugin.driver import Driver
from ehms.series.clock import Instant
from ehms.site.site import Site

log = logging.getLogger(__name__)


class Controller:
    """Builds the parts of the loop, and calls them in order."""

    def __init__(
        self,
        site: Site,
        history: History,
        inbox: Inbox,
        drivers: Mapping[str, Driver],
        now: Callable[[], Instant],
        elapsed: Callable[[], float] | None = None,
        spool: Path | None = None,
        scheduler: Scheduler | None = None,
    ) -> None:
        """`elapsed` is a clock that never jumps. `spool` is where writes wait while the database fails.

        Without a `scheduler`, each tick finds the jobs that are due by itself.
        """
        start, triggers = now(), Triggers()
        self.site = site
        self.clock = ClockSupervisor(now, elapsed or now)
        self.scheduler = scheduler or TickScheduler(site, start)
        self.record = record = Recorder(history, now, spool)
        saved = (history.load("checkpoint") or (0, {}))[1]
        self.alarms = Alarms(record)
        self.overrides = Overrides(site, record, saved.get("overrides", {}))
        self._saved_overrides = self.overrides.checkpoint()
        self.summaries = Summaries(record, saved.get("summaries", {}))
        forecaster = Forecaster(site, record, start)
        self.estimator = Estimator(site, start, forecaster.knowledge, saved)
        self.metering = Metering(self.estimator, self.alarms, start, saved.get("metering", {}))
        self.intake = Intake(
            inbox, record, self.estimator, forecaster, self.overrides, self.alarms, triggers, self.metering
        )
        dispatcher = Dispatcher(site, record, drivers)
        self.executor = PlanExecutor(
            Availability(start, self.estimator, dispatcher, self.overrides, triggers), saved.get("caps", {})
        )
        self.cycles = Cycles(record, triggers, self.intake, self.executor)
        self.publisher = Publisher(drivers, self.intake, self.executor, self.cycles)
        self.cycles.resume(start)
        self.intake.read_files()
        if not self.executor.fallback.is_following:
            self.estimator.await_fresh_readings()

    @property
    def plan(self) -> Plan | None:
        """The latest plan, whether or not it is in force."""
        return self.executor.fallback.plan

    def request(self, reason: Reason, detail: str = "") -> None:
        """Ask for a fresh plan."""
        self.cycles.triggers.add(reason, detail)

    def tick(self) -> set[Task]:
        """Take in what has arrived, record it, and send what is due.

        Returns the tasks that were due, because a backup is for the caller to make.
        """
        now = self._checked_now()
        jobs = self.scheduler.due(now)
        tasks = {job.task for job in jobs}
        for source in (job.source for job in jobs if job.source):
            source.expire()
        if Task.CYCLE in tasks:
            self.cycles.boundary_passed(now)
        if Task.READ_FILES in tasks:
            self.intake.read_files()
        if Task.LEARN in tasks:
            self.intake.forecaster.expire()
        self.take_in(now)
        self.executor.availability.update(now)
        self.executor.dispatcher.repeat_after_reconnection(now)
        self.cycles.watch_for_deviation(now)
        self._act(now)
        # A clock that is wrongly ahead would have recent records deleted.
        if Task.PRUNE in tasks and self.clock.is_trusted and not self.record.fault:
            with suppress(HistoryError):  # the next write raises the alarm
                prune(self.record.history, now, self.site.spec.history.keep)
        return tasks

    def take_in(self, now: Instant) -> None:
        """Bring the states and the record up to now."""
        estimator, forecaster, dispatcher = self.estimator, self.intake.forecaster, self.executor.dispatcher
        with self.record.transaction():
            for ack in self.intake.take(now):
                dispatcher.acknowledge(ack)
            if result := estimator.advance(now, dispatcher.in_force(now)):
                self.executor.guard.measure(result, dispatcher.in_force(now), self.metering.counted(now))
                values = {**estimator.measured, **forecaster.derived(result), **money_flows(result)}
                ended = self.summaries.add(result.grid, values, self.metering.book(result, values))
                forecaster.remember(ended)
                self.publisher.publish_usage(ended)
            forecaster.tend(now)
            self.executor.tend_reserve(now)
            self.save_checkpoint()
        self.intake.confirm()

    def save_checkpoint(self) -> None:
        parts = {"summaries": self.summaries.checkpoint(), "overrides": self.overrides.checkpoint()}
        parts["metering"] = self.metering.checkpoint()
        parts["caps"] = self.executor.guard.caps.checkpoint()
        can_wait = parts["overrides"] == self._saved_overrides
        self._saved_overrides = parts["overrides"]
        self.record.save(
            "checkpoint", self.estimator.time, {**self.estimator.checkpoint(), **parts}, can_wait
        )

    def snapshot(self) -> Snapshot:
        """What a plan made at once would start from."""
        return self.cycles.snapshot(Urgency.HURRIED)

    def begin(self) -> Cycle | None:
        """Freeze the inputs of the next cycle, if one is wanted and none is running. Call it after a tick."""
        return self.cycles.begin()

    def finish(self, cycle: Cycle, outcome: Plan | NoResultError) -> None:
        """Record a cycle's outcome, and only then act on it."""
        now = self._checked_now()
        if document := self.cycles.finish(now, cycle, outcome):
            self.publisher.publish_plan(document)
        self._act(now)

    def run_cycle(self, planner: Planner) -> bool:
        """Plan on the caller's thread, if a cycle is wanted."""
        if cycle := self.begin():
            self.finish(cycle, cycle.solve(planner))
        return cycle is not None

    def take_over(self, old: "Controller") -> None:
        """Go on from the controller of the site file before a reload."""
        self.clock = old.clock
        self.alarms.take_over(old.alarms)
        self.estimator.take_over(old.estimator)
        self.executor.dispatcher.take_over(old.executor.dispatcher, self.site)

    def stop(self) -> None:
        self.publisher.publish_stop(self.clock.now())
        self.record.flush(at_once=True)

    def _act(self, now: Instant) -> None:
        self.executor.act(now, self.intake.utility.current(now))
        self.publisher.publish(now)

    def _checked_now(self) -> Instant:
        """The time. If the clock has jumped, every part is first moved to the new time."""
        now = self.clock.now()
        if jump := self.clock.jump(now):
            text = f"the system clock jumped by {jump / 60:+.0f} min; check its time source"
            log.warning(text)  # the alarm is logged only when it is first raised
            self.alarms.note(now, "clock", text)
            self.estimator.shift(jump)
            self.metering.shift(jump)
            self.overrides.shift(jump)
            self.intake.forecaster.expire()
            self.intake.utility.clock_jumped()
            self.executor.dispatcher.shift(jump)
            self.executor.guard.caps.shift(jump)
            self.executor.fallback.clock_jumped()
            self.cycles.clock_jumped()
        return now
