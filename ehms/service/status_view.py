"""How other threads see the controller: a view that is replaced after each tick, and errands that it runs."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from typing import Any, TypeVar

from ehms.control.controller import Controller
from ehms.history.store import History
from ehms.planning.plan import Explanation, Plan
from ehms.plugin.messages import Key
from ehms.series.clock import Instant
from ehms.site.site import Site

T = TypeVar("T")

_STALLED, _GLANCE = 30.0, 0.02


@dataclass(frozen=True, eq=False)
class View:
    site: Site
    time: Instant
    cycling: bool
    status: dict[str, Any]
    alarms: list[dict[str, Any]]
    plan: Plan | None
    explanations: list[Explanation]
    known: dict[Key, float]
    counts: dict[str, int]
    peak_kw: float | None
    """Of the running billing period, under the first demand charge."""
    taken: float

    @property
    def healthy(self) -> bool:
        """Whether the loop turns and cycles complete. Trouble in the plant is for the alarms."""
        return self.cycling and time.monotonic() - self.taken < _STALLED


class StatusView:
    def __init__(self) -> None:
        self.view: View | None = None
        self.watched = -math.inf
        """When somebody last asked for the status, on the monotonic clock."""
        self._closed = False
        self.wake: Callable[[], None] = lambda: None
        self._errands: deque[tuple[Callable[[Controller], Any], Future[Any]]] = deque()

    def ask(self, errand: Callable[[Controller], T]) -> T:
        """Run it on the controller's thread. Raises TimeoutError, with nothing done, if that has stalled."""
        answer: Future[T] = Future()
        self._errands.append((errand, answer))
        self.wake()
        try:
            return answer.result(0 if self._closed else _STALLED)
        except CancelledError:
            raise TimeoutError from None
        finally:
            answer.cancel()

    def read(self, query: Callable[[History], T]) -> T:
        return self.ask(lambda controller: query(controller.record.history))

    def close(self) -> None:
        """Nobody will serve it again, so nobody is to wait."""
        self._closed = True
        while self._errands:
            self._errands.popleft()[1].cancel()

    def serve_until(self, controller: Controller, moment: float) -> None:
        """For a caller that has nothing else to do until this time on the monotonic clock."""
        self.serve(controller)
        while (left := moment - time.monotonic()) > 0:
            time.sleep(min(left, _GLANCE))
            self.serve(controller)

    def serve(self, controller: Controller, cycling: bool = True) -> None:
        for errand, answer in [self._errands.popleft() for _ in range(len(self._errands))]:
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(errand(controller))
                except Exception as error:  # it is the asker's to handle
                    answer.set_exception(error)
        counts = {
            "cycles": controller.cycles,
            "failed_cycles": controller.failed_cycles,
            "messages": controller.inbox.received,
            "dropped_messages": controller.inbox.dropped,
            "setpoints": controller.dispatcher.sent,
            "waiting_writes": controller.record.waiting,
            "lost_writes": controller.record.lost,
        }
        snapshot = controller.estimator.snapshot()
        peaks = (charge.state(snapshot).peak_kw for charge in controller.site.demand_charges)
        self.view = View(
            controller.site, controller.estimator.time, cycling, controller.status,
            controller.alarms.to_json(controller.site.zone), controller.plan, controller.explanations,
            controller.estimator.known(), counts, next(peaks, None), time.monotonic(),
        )  # fmt: skip
