"""Turns the events in force, of either version, into limits, prices and critical peaks."""

import logging
import math
import threading
from collections import deque
from dataclasses import dataclass, replace
from typing import Any, Literal

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Inbound, LimitsInForce, Notification, Prices, Report, Unreadable
from ehms.series.clock import Instant, iso, parse_time
from ehms.series.intervals import Series
from ehms.units import factor
from ehms_drivers.openadr.settings import OpenAdrSettings

log = logging.getLogger(__name__)

_PREFIX = "openadr:"
_LAST_MOMENT = 32e9

# A quarter-hour's mean is passed on as a measurement only if this share of it was seen.
_LEAST_SEEN = 0.9


@dataclass(frozen=True)
class Piece:
    """One interval of an event."""

    sort: Literal["limit", "price", "peak", "nothing"]
    start: Instant
    end: Instant
    value: float = 0.0
    """In kW, or in the site's currency per kWh."""


@dataclass(frozen=True)
class Event:
    id: str
    priority: float
    """Where events overlap, the one with the lower number applies."""
    pieces: list[Piece]


class Desk:
    """Stands between the service and the client of either OpenADR version, and holds their state."""

    def __init__(self, settings: OpenAdrSettings, context: DriverContext) -> None:
        self.settings, self.context = settings, context
        self.usage: deque[tuple[Instant, Instant, float]] = deque(maxlen=8 * 96)
        """The meter's mean kW in each quarter-hour."""
        self.answers: dict[str, bool | None] = {}
        """By the id of a limit: whether the plan meets it."""
        self._said: dict[str, Inbound] = {}
        self._declined: dict[str, str] = {}
        self._lock = threading.Lock()

    def level(self, level: float, start: Instant, end: Instant) -> Piece:
        meanings = {float(number): meaning for number, meaning in self.settings.levels.items()}
        meaning = meanings.get(level) if level else "nothing"
        if meaning is None:
            raise InputError(f"SIMPLE level {level:g} has no meaning under 'levels'")
        if isinstance(meaning, str):
            return Piece("peak" if meaning == "critical_peak" else "nothing", start, end)
        return Piece("limit", start, end, meaning)

    def price(self, value: float, currency: str | None, start: Instant, end: Instant) -> Piece:
        site_currency = self.context.currency
        return Piece(
            "price", start, end, value * factor(f"{currency or site_currency}/kWh", f"{site_currency}/kWh")
        )

    def decline(self, event_id: str, cause: str) -> None:
        if self._declined.get(event_id) != cause:
            self._declined = {**dict(list(self._declined.items())[-999:]), event_id: cause}
            self.context.deliver(Unreadable("OpenADR", f"the event '{event_id}' is declined: {cause}"))

    def settle(self, events: list[Event]) -> list[str]:
        """Make these the events in force; all others are withdrawn. Returns the ids of their limits."""
        now, said, prices = self.context.now(), dict[str, Inbound](), Series.of([])
        for event in sorted(events, key=lambda event: -event.priority):
            outranking = [
                piece for other in events if other.priority < event.priority for piece in other.pieces
            ]
            for piece in (part for whole in event.pieces for part in _uncovered(whole, outranking)):
                name, end = f"{_PREFIX}{event.id}:{piece.start:.0f}", min(piece.end, _LAST_MOMENT)
                if piece.sort == "price":
                    prices = prices.overlaid(Series.of([(piece.start, end, piece.value)]))
                elif piece.sort == "limit" and end > now:
                    said[name] = Limit(name, piece.start, end, piece.value)
                elif piece.sort == "peak" and end > now:
                    said[name] = Notification(
                        "ldc/critical_peak", {"id": name, "start": iso(piece.start), "end": iso(end)}
                    )
        limits = [name for name, message in said.items() if isinstance(message, Limit)]
        said[""] = LimitsInForce(_PREFIX, frozenset(limits))
        for name, message in self._said.items():
            if isinstance(message, Notification) and not isinstance(said.get(name), Notification):
                self.context.deliver(Notification(message.topic, {"id": name, "cancel": True}))
        for name, message in said.items():
            if self._said.get(name) != message:
                self.answers.pop(name, None)
                self.context.deliver(message)
        if len(prices):  # sent every time; the service ignores prices that it already has
            self.context.deliver(Prices(f"{self.context.currency}/kWh", prices))
        self._said = said
        return limits

    def hear(self, report: Report) -> bool:
        body: Any = report.body
        if report.subject == "ldc/usage":
            start, end = parse_time(body["start"]), parse_time(body["end"])
            is_measured = body.get("seen_seconds", end - start) >= _LEAST_SEEN * (end - start)
            with self._lock:
                self.usage.append((start, end, body["power_kw"] if is_measured else math.nan))
        elif report.subject == "ldc/response" and body["id"] in self._said:
            self.answers = {
                **{k: v for k, v in self.answers.items() if k in self._said},
                body["id"]: body["met"],
            }
        else:
            return False
        return True

    def has_usage_until(self, end: Instant) -> bool:
        """Whether the quarter-hour that holds this time is over, however much of it was measured."""
        with self._lock:
            return any(until >= end - 1 for _, until, _ in self.usage)

    def kwh(self, start: Instant, end: Instant) -> float | None:
        """The energy used in a span, or None unless all of the span was measured."""
        with self._lock:
            parts = [(min(b, end) - max(a, start), kw) for a, b, kw in self.usage if a < end and b > start]
        parts = [(seconds, kw) for seconds, kw in parts if not math.isnan(kw)]
        covered = sum(seconds for seconds, _ in parts) >= end - start - 1
        return sum(seconds * kw for seconds, kw in parts) / 3600 if covered else None


def _uncovered(piece: Piece, outranking: list[Piece]) -> list[Piece]:
    """The parts of a piece that no higher priority overrides. Prices compete only with prices."""
    parts = [piece]
    for other in (other for other in outranking if (other.sort == "price") == (piece.sort == "price")):
        cut = (
            (replace(p, end=min(p.end, other.start)), replace(p, start=max(p.start, other.end)))
            for p in parts
        )
        parts = [part for pair in cut for part in pair if part.start < part.end]
    return parts
