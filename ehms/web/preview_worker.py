"""Plans previews and savings for the console in a separate process, so that control never waits for them."""

import logging
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from ehms.domain.override import Override
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.planning.worker import Worker
from ehms.series.clock import HOUR, floor_to
from ehms.service.status_view import StatusView, View
from ehms.simulation.savings import Saving, Savings
from ehms.site.site import Site

log = logging.getLogger(__name__)

_PREVIEW_SECONDS = 2.0


class PreviewWorker:
    def __init__(self, status_view: StatusView) -> None:
        self.status_view = status_view
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(1)
        self._worker: Worker | None = None
        self._closed = False
        self._savings: tuple[Site, Savings] | None = None
        self._running: Future[Saving | None] | None = None
        self._asked: object = None
        self._saving: Saving | None = None

    def plan(self, site: Site, snapshot: Snapshot, options: Options) -> Plan:
        with self._lock:
            if self._closed:
                raise NoResultError("the service is stopping")
            self._worker = self._worker or Worker()
            return self._worker.plan(site, snapshot, options)

    def preview(
        self, site: Site, snapshot: Snapshot, override: Override, is_outranked: bool
    ) -> tuple[Plan, Plan]:
        """From one snapshot, the plan without an override and the plan with it."""
        options = replace(Options.of(site.control), improve_for=_PREVIEW_SECONDS)
        others = (
            other for other in snapshot.overrides if other.asset != override.asset and other.id != override.id
        )
        changed = snapshot if is_outranked else replace(snapshot, overrides=(*others, override))
        return self.plan(site, snapshot, options), self.plan(site, changed, options)

    def saving(self, view: View) -> tuple[Saving | None, bool]:
        """The latest figure, and whether a newer one is being worked out."""
        if self._running and self._running.done():
            if error := self._running.exception():
                log.warning("the savings could not be worked out: %r", error)
            else:
                self._saving = self._running.result()
            self._running = None
        # The savings reach up to the hour of the latest plan, whose snapshot holds the closing stocks.
        until = view.plan.grid.start if view.plan else None
        question = (view.site, until and floor_to(until, HOUR, view.site.zone))
        if until and not self._running and question != self._asked:
            if self._savings is None or self._savings[0] is not view.site:
                self._savings = view.site, Savings(view.site, self.status_view.read, self.plan)
            self._asked, self._running = question, self._pool.submit(self._savings[1].to_date, until)
        return self._saving, self._running is not None

    def close(self) -> None:
        self._closed = True
        self.status_view.close()
        if self._worker:
            self._worker.close()
        self._pool.shutdown(cancel_futures=True)
