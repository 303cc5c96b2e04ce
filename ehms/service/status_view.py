"""How other threads reach the controller: they read a copy of its status, or queue a call for its thread."""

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

# Seconds without a tick after which the control loop counts as stalled.
_STALLED = 30.0
# Seconds between two looks for requests, while the loop has nothing else to do.
_POLL = 0.02
# Seconds after which an unchanged view is taken again, so that it does not seem stalled.
_RENEWED = 1.0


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
        return self.cycling and not self.is_stalled

    @property
    def is_stalled(self) -> bool:
        return time.monotonic() - self.taken >= _STALLED


class StatusView:
    def __init__(self) -> None:
        self.view: View | None = None
        self.watched = -math.inf
        """When somebody last asked for the status, on the monotonic clock."""
        self._closed = False
        self.wake: Callable[[], None] = lambda: None
        self._calls: deque[tuple[Callable[[Controller], Any], Future[Any]]] = deque()

    def ask(self, call: Callable[[Controller], T]) -> T:
        """Run a call on the controller's thread. After a stall, drop it and raise TimeoutError."""
        answer: Future[T] = Future()
        self._calls.append((call, answer))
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
        """The control loop has ended, so cancel the calls that wait for it."""
        self._closed = True
        while self._calls:
            self._calls.popleft()[1].cancel()

    def serve_until(self, controller: Controller, moment: float) -> None:
        """Keep serving until this time on the monotonic clock."""
        self.serve(controller)
        while (left := moment - time.monotonic()) > 0:
            time.sleep(min(left, _POLL))
            if self._calls or (self.view and time.monotonic() - self.view.taken > _RENEWED):
                self.serve(controller)

    def serve(self, controller: Controller, cycling: bool = True) -> None:
        for call, answer in [self._calls.popleft() for _ in range(len(self._calls))]:
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(call(controller))
                except Exception as error:  # it is the asker's to handle
                    answer.set_exception(error)
        counts = {
            "cycles": controller.cycles.count,
            "failed_cycles": controller.cycles.failed,
            "messages": controller.intake.inbox.received,
            "dropped_messages": controller.intake.inbox.dropped,
            "setpoints": controller.executor.dispatcher.sent,
            "waiting_writes": controller.record.waiting,
            "lost_writes": controller.record.lost,
        }
        snapshot = controller.estimator.snapshot()
        peaks = (charge.state(snapshot).peak_kw for charge in controller.site.demand_charges)
        self.view = View(
            controller.site, controller.estimator.time, cycling, controller.publisher.status,
            controller.alarms.to_json(controller.site.zone), controller.plan, controller.cycles.explanations,
            controller.estimator.known(), counts, next(peaks, None), time.monotonic(),
        )  # fmt: skip
