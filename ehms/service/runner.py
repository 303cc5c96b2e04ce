"""Runs the controller on the wall clock, until it is told to stop."""

import logging
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from ehms.control.controller import Controller
from ehms.control.cycle import Cycle
from ehms.control.inputs.inbox import Inbox
from ehms.control.links import make_drivers
from ehms.control.timetable import Task, timetable
from ehms.errors import InputError, NoResultError
from ehms.history.database import HistoryError
from ehms.history.store import History
from ehms.planning.plan import Plan
from ehms.planning.worker import Worker
from ehms.plugin.driver import Driver
from ehms.service import commands, local_socket
from ehms.service.backup import Backups
from ehms.service.explainer import Explainer
from ehms.service.instance_lock import Gated, InstanceLock
from ehms.service.integrity import IntegrityChecks
from ehms.service.scheduler import WallClockScheduler
from ehms.service.status_view import StatusView
from ehms.service.systemd import notify
from ehms.site.site import Site

log = logging.getLogger(__name__)

_TICK = 1.0
_BACKUP_ALARM = "backup"
_DAMAGE_ALARM = "history:damaged"
# Seconds that a cycle may take beyond its time limit, as when the solver must be killed and started again.
_SLACK = 180.0


class Service:
    """The controller lives on the main thread. Every other thread only posts to it and wakes it."""

    def __init__(self, site: Site, reload: Callable[[], Site], status_view: StatusView) -> None:
        self.site, self.reload, self.status_view = site, reload, status_view
        self.inbox = Inbox()
        self.instance_lock = InstanceLock(self.inbox)
        self.scheduler = WallClockScheduler(self.inbox.urgent.set)
        self.drivers = make_drivers(site, time.time, self.inbox.deliver, durable=True)
        self._stopping = self._reloading = False
        self._last_cycle = time.monotonic()

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        with ExitStack() as stack:
            self.history = stack.enter_context(History.open(self.site.database, self.site.name))
            self.history.claim()
            pool = stack.enter_context(ThreadPoolExecutor(1))
            worker, explainer = Worker(), stack.enter_context(Explainer())
            stack.callback(worker.close)
            stack.enter_context(self.scheduler)
            self.controller = self._controller(self.site, self.drivers)
            failed = self.controller.alarms.open.get(_BACKUP_ALARM)  # a restart mends no backup
            self.backups = Backups(failed.message if failed else None)
            stack.callback(self.backups.close)
            self.integrity = IntegrityChecks(self.history.database.file)
            stack.callback(self.integrity.close)
            answer = partial(commands.answer, self.status_view)
            stack.enter_context(local_socket.listening(self.site.storage.socket, answer))
            stack.callback(self._stop_drivers)
            # Also after an error: the drivers leave in good order, so no last will would correct the status.
            stack.callback(lambda: self.controller.stop())
            stack.callback(notify, "STOPPING=1")
            peers = ", ".join(driver.peer for driver in self.drivers.values())
            log.info("%s runs in %s mode, with %s", self.site.name, self.site.control.mode, peers)
            notify("READY=1")
            self._loop(pool, worker, explainer)
        log.info("stopped; each setpoint expires at the end of its step")

    def _controller(self, site: Site, drivers: dict[str, Driver]) -> Controller:
        gated = {name: Gated(driver, self.instance_lock) for name, driver in drivers.items()}
        start = time.time()
        controller = Controller(
            site, self.history, self.inbox, gated, time.time, time.monotonic, site.spool, self.scheduler
        )
        self.scheduler.load(timetable(site, start), start)
        self._gated = gated
        return controller

    def _loop(self, pool: ThreadPoolExecutor, worker: Worker, explainer: Explainer) -> None:
        running: tuple[Cycle, Future[Plan | NoResultError]] | None = None
        interrupt = threading.Event()
        self.status_view.wake = self.inbox.urgent.set
        while True:
            self.inbox.urgent.clear()
            for gated in self._gated.values():
                gated.start()  # also one whose thread has died
                gated.catch_up()
            try:
                self.instance_lock.watch(self.drivers)
            except NoResultError:
                self.instance_lock.established = False  # its last status must not replace the other's
                raise
            self._tend_history()
            if Task.BACK_UP in self.controller.tick():
                self.backups.start(self.site, time.time())
            if self._stopping:
                return
            if self._reloading:
                self._reload()
                continue
            if running and running[1].done():
                if running[0].site is self.site:
                    self.controller.finish(running[0], running[1].result())
                running, self._last_cycle = None, time.monotonic()
            if running and self.controller.cycles.should_interrupt(running[0]):
                interrupt.set()
            if not running and (cycle := self.controller.begin()):
                interrupt.clear()
                running = cycle, pool.submit(cycle.solve, partial(worker.plan, stop=interrupt))
                running[1].add_done_callback(lambda _: self.inbox.urgent.set())
            explainer.tend(self.controller)
            control = self.site.control
            if cycling := time.monotonic() - self._last_cycle < control.every + control.time_limit + _SLACK:
                level, alarms = self.controller.publisher.status["ladder"], self.controller.alarms.open
                notify("WATCHDOG=1", f"STATUS={level}, {len(alarms)} alarms")
            self.status_view.serve(self.controller, cycling)
            # Ticks fall on whole seconds, and so on every step boundary.
            self.inbox.urgent.wait(_TICK - time.time() % _TICK)

    def _tend_history(self) -> None:
        self.backups.tend(self.site)
        self.integrity.tend()
        faults = self.controller.publisher.faults
        for key, fault in ((_BACKUP_ALARM, self.backups.fault), (_DAMAGE_ALARM, self.integrity.fault)):
            if fault:
                faults[key] = fault
            else:
                faults.pop(key, None)

    def _reload(self) -> None:
        self._reloading, old = False, self.controller
        notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            site = self.reload()
            for key in ("name", "database"):
                if getattr(site, key) != getattr(self.site, key):
                    raise InputError(f"a change of the site's {key} needs a restart")
            if site.spec.web != self.site.spec.web:
                raise InputError("a change under 'web' needs a restart")
            same = _wiring(site) == _wiring(self.site)
            drivers = (
                self.drivers if same else make_drivers(site, time.time, self.inbox.deliver, durable=True)
            )
            old.record.flush(at_once=True)
            if old.record.fault:
                raise HistoryError(old.record.fault)
            self.controller = self._controller(site, drivers)
        except Exception as error:  # whatever is wrong with the new file, the plant needs the old one
            old.publisher.faults["site-file"] = (
                f"the site file was not reloaded, and the old one goes on: {error}"
            )
        else:
            self.controller.take_over(old)
            if not same:
                self._stop_drivers()
            self.site, self.drivers = site, drivers
            log.info("reloaded the site file; it runs in %s mode", site.control.mode)
        notify("READY=1")

    def _stop_drivers(self) -> None:
        for driver in self.drivers.values():
            driver.stop()

    def _on_signal(self, number: int, _: object) -> None:
        # No lock may be taken in a signal handler; the next tick sees these.
        self._reloading |= number == signal.SIGHUP
        self._stopping |= number != signal.SIGHUP


def _wiring(site: Site) -> object:
    """All that drivers are built from."""
    setpoints = [asset.setpoints for asset in site.commanded]
    return (
        site.spec.drivers,
        site.signals(),
        site.signal_rules(),
        setpoints,
        list(site.topics),
        site.control.mode,
    )
