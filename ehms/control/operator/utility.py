"""The utility's limits, and what it is told about them."""

import logging
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ehms.control.operator.log_limit import LogLimit
from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.history.database import HistoryError
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.planning.plan import Plan
from ehms.plugin.messages import Outbound, Report
from ehms.series.clock import Instant

log = logging.getLogger(__name__)

_MOST_LIMITS = 1000
_MOST_UNSENT_REFUSALS = 2000


class Utility:
    def __init__(self, record: Recorder, now: Instant) -> None:
        self.record = record
        self.limits = {limit.id: limit for limit in record.history.limits(now)}
        self._answers: dict[str, dict[str, Any]] = {}
        self._forecast_of: int | None = None
        self._refusals: deque[dict[str, Any]] = deque(maxlen=_MOST_UNSENT_REFUSALS)
        self._log_limit = LogLimit("refused limits")
        self._must_recall = False
        self._unwritten: dict[str, Limit | None] = {}
        """The changes that the history may not show yet. None stands for a withdrawal."""

    def current(self, now: Instant) -> list[Limit]:
        """The limits that are in force or are still to come."""
        return [limit for limit in self.limits.values() if limit.end > now]

    def receive(self, now: Instant, limit: Limit) -> bool:
        """Whether the limit calls for a fresh plan. A repeat is only answered again."""
        self._answers.pop(limit.id, None)
        old = self.limits.get(limit.id)
        if old == limit:
            return False
        # Limits that are over only wait for their answer, and must not keep out one that matters.
        counted = self.current(now) if limit.end > now else self.limits
        if old is None and len(counted) >= _MOST_LIMITS:
            cause = f"{_MOST_LIMITS} limits are known already"
            self.refuse(now, limit.id, cause, limit.limit_kw)
            raise InputError(cause)
        self.record.write(History.add_limit, now, limit)
        self.limits[limit.id] = self._unwritten[limit.id] = limit
        return old is not None or limit.end > now

    def refuse(self, now: Instant, limit_id: str | None, cause: str, limit_kw: float | None = None) -> None:
        """Log and record that a limit was not taken, and owe the utility an answer."""
        if limit_id in self.limits:
            cause += "; the earlier limit with this id stays"
        answer = {"id": limit_id, "limit_kw": limit_kw, "met": None, "shortfall_kw": None, "reason": cause}
        self._refusals.append(answer)
        if self._log_limit.allows(now):
            log.warning("the limit %.200r was refused: %s", limit_id or "without an id", cause)
            self.record.write(History.add_notice, now, "ldc/response", answer)

    def withdraw(self, now: Instant, limit_id: str) -> bool:
        self.record.write(History.withdraw_limit, now, limit_id)
        self._answers.pop(limit_id, None)
        self._unwritten[limit_id] = None
        return self.limits.pop(limit_id, None) is not None

    def inform(self, now: Instant, number: int, plan: Plan | None, send: Callable[[Outbound], bool]) -> None:
        """Answer each limit whose answer has changed, and send each new plan's load profile."""
        for _ in range(len(self._refusals)):
            refusal = self._refusals.popleft()
            if not send(Report("ldc/response", {**refusal, "plan": number if plan else None})):
                self._refusals.append(refusal)
        for limit in list(self.limits.values()):
            answer = _answer(now, limit, plan)
            over = limit.end <= now and limit.id in self._answers
            changed = not over and answer != self._answers.get(limit.id)
            if changed and send(Report("ldc/response", {**answer, "plan": number if plan else None})):
                self._answers[limit.id] = answer
        if plan and self._forecast_of != number:
            intervals = [
                {"start": step.start, "end": step.end, "value": step.power_kw} for step in plan.steps
            ]
            if send(Report("ldc/forecast", {"plan": number, "unit": "kW", "intervals": intervals})):
                self._forecast_of = number

    def clock_jumped(self) -> None:
        self._must_recall = True

    def recall(self, now: Instant) -> bool:
        """Take up the limits that only seemed over while the clock was ahead. Says whether there were any."""
        if not self.record.waiting:
            self._unwritten.clear()
        if not self._must_recall:
            return False
        try:
            recorded = {limit.id: limit for limit in self.record.history.limits(now)}
        except HistoryError:
            return False
        latest = (recorded | self._unwritten).values()
        recalled = {limit.id: limit for limit in latest if limit and limit.end > now}
        known, self.limits, self._must_recall = self.limits, recalled | self.limits, False
        return self.limits != known

    def forget_past(self, now: Instant) -> None:
        self.limits = {key: limit for key, limit in self.limits.items() if limit.end > now}
        self._answers = {key: answer for key, answer in self._answers.items() if key in self.limits}


def _answer(now: Instant, limit: Limit, plan: Plan | None) -> dict[str, Any]:
    answer: dict[str, Any] = {"id": limit.id, "limit_kw": limit.limit_kw, "met": None, "shortfall_kw": None}
    if limit.end <= now:
        return {**answer, "reason": "the limit is already over"}
    if plan is None:
        return {**answer, "reason": "the plant is under local control"}
    during = plan.grid.hours_within(max(limit.start, now), limit.end) > 0
    peak_kw = float(np.array([step.power_kw for step in plan.steps])[during].max(initial=0))
    if (excess := round(peak_kw - limit.limit_kw, 3)) > RELATIVE_TOLERANCE * limit.limit_kw:
        return {**answer, "met": False, "shortfall_kw": excess}
    if limit.end > plan.grid.end:
        return {**answer, "reason": "the limit reaches beyond the current plan; it will be answered again"}
    return {**answer, "met": True, "shortfall_kw": 0.0}
