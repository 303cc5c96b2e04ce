"""Runs the controller on the wall clock, until it is told to stop."""

import logging
import signal
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC

from apscheduler.schedulers.background import BackgroundScheduler

from ehms.control.controller import Controller, Cycle
from ehms.control.driver import make_drivers
from ehms.control.intake import Inbox
from ehms.errors import NoResultError
from ehms.history.store import History
from ehms.planning.plan import Plan
from ehms.planning.worker import Worker
from ehms.series.clock import floor_to, local
from ehms.site.site import Site

log = logging.getLogger(__name__)

_TICK = 1.0


class Service:
    """The controller lives on the main thread. The scheduler, the drivers and the solver only wake it."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.inbox = Inbox()
        self._stopping = False
        self._scheduled = False

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        drivers = make_drivers(self.site, time.time, self.inbox.deliver)
        with ExitStack() as stack:
            history = stack.enter_context(History.open(self.site.database, self.site.name))
            pool = stack.enter_context(ThreadPoolExecutor(1))
            worker = Worker()
            stack.callback(worker.close)
            controller = Controller(self.site, history, self.inbox, drivers, time.time)
            for driver in drivers.values():
                driver.start()
                stack.callback(driver.stop)
            # Also after an error: the drivers leave in good order, so no last will would correct the status.
            stack.callback(controller.stop)
            stack.callback(self._schedule().shutdown)
            peers = ", ".join(driver.peer for driver in drivers.values())
            log.info("%s runs in %s mode, with %s", self.site.name, self.site.control.mode, peers)
            self._loop(controller, pool, worker)
        log.info("stopped; each setpoint expires at the end of its step")

    def _loop(self, controller: Controller, pool: ThreadPoolExecutor, worker: Worker) -> None:
        running: tuple[Cycle, Future[Plan | NoResultError]] | None = None
        while True:
            self.inbox.urgent.clear()
            if self._scheduled:
                self._scheduled = False
                controller.request("schedule")
            controller.tick()
            if self._stopping:
                return
            if running and running[1].done():
                controller.finish(running[0], running[1].result())
                running = None
            if cycle := controller.begin():
                running = cycle, pool.submit(cycle.solve, worker.plan)
                running[1].add_done_callback(lambda _: self.inbox.urgent.set())
            # Ticks fall on whole seconds, and so on every step boundary.
            self.inbox.urgent.wait(_TICK - time.time() % _TICK)

    def _schedule(self) -> BackgroundScheduler:
        every = self.site.control.every
        first = local(floor_to(time.time(), every, self.site.zone) + every, UTC)
        scheduler = BackgroundScheduler(timezone=UTC)
        # However late it fires, a cycle still runs, and only once.
        scheduler.add_job(
            self._on_boundary,
            "interval",
            seconds=every,
            start_date=first,
            coalesce=True,
            misfire_grace_time=None,
        )
        scheduler.start()
        return scheduler

    def _on_boundary(self) -> None:
        self._scheduled = True
        self.inbox.urgent.set()

    def _stop(self, *_: object) -> None:
        self._stopping = True  # no lock may be taken in a signal handler; the next tick sees this
