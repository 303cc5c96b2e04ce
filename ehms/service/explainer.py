"""Has shortfalls explained in a process of their own, so that no plan waits for that."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Self

from ehms.control.controller import Controller
from ehms.errors import NoResultError
from ehms.planning.plan import Explanation
from ehms.planning.worker import Worker
from ehms.series.clock import HOUR


class Explainer:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._worker: Worker | None = None
        self._running: Future[list[Explanation]] | None = None
        self._asked: object = None

    def tend(self, controller: Controller) -> None:
        if self._running and self._running.done():
            with suppress(NoResultError):  # the shortfall itself is still reported
                controller.cycles.explanations = self._running.result()
            self._running = None
        plan, cycle = controller.plan, controller.cycles.last
        if self._running or not (plan and cycle) or controller.executor.fallback.failure:
            return
        # A shortfall that stays is explained afresh each hour.
        shortfalls = {(shortfall.name, shortfall.rank) for shortfall in plan.shortfalls}
        question = (shortfalls, cycle.time // HOUR, cycle.site)
        if plan.shortfalls and question != self._asked:
            self._worker = self._worker or Worker()
            self._running = self._pool.submit(self._worker.explain, cycle.site, cycle.snapshot, plan)
        self._asked = question

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._worker:
            self._worker.close()
        self._pool.shutdown()
