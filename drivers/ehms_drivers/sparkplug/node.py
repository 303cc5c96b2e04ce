"""What a host knows of one edge node: its births, its aliases and the order of its messages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ehms_drivers.sparkplug.payload import Declared

# Seconds between two requests for a rebirth.
_REBIRTH_INTERVAL = 5.0
# Sequence numbers wrap at 256. A message less than this far ahead is early; any other is old.
_MOST_EARLY = 128


@dataclass(frozen=True)
class Events:
    """A node's callbacks. The first argument, if any, is the device, or None for the node itself."""

    born: Callable[[str | None, dict[str, Declared]], None]
    value: Callable[[str | None, Declared, Any, int], None]
    died: Callable[[str | None], None]
    rebirth: Callable[[], bool]


class Node:
    def __init__(self, events: Events, reorder_seconds: float) -> None:
        self.events, self.reorder_seconds = events, reorder_seconds
        self.metrics: dict[str | None, dict[str, Declared]] = {}
        """The declared metrics of each device that is alive, and those of the node under None."""
        self._aliases: dict[int, Declared] = {}
        self._next = 0
        self._birth: int | None = None
        self._early: dict[int, tuple[str, str | None, Any]] = {}
        self._gap_since: float | None = None
        self._asked: float | None = None
        self._wanted = True

    def receive(self, sort: str, device: str | None, payload: Any, now: float) -> None:
        if sort == "NDEATH":
            # The will of an earlier session may come after the birth of the next.
            if _bd_seq(payload) in (self._birth, None) or self._birth is None:
                self.forget()
        elif sort == "NBIRTH":
            self.metrics = {}
            self._aliases, self._early, self._birth, self._wanted = {}, {}, _bd_seq(payload), False
            self._next = payload.seq % 256
            self._in_order(sort, device, payload, now)
        elif None not in self.metrics:
            self._wanted = True
        elif (payload.seq - self._next) % 256 < _MOST_EARLY:
            self._in_order(sort, device, payload, now)
        else:  # a repeat, or a node that has lost count
            self._wanted = True

    def _in_order(self, sort: str, device: str | None, payload: Any, now: float) -> None:
        self._early[payload.seq % 256] = (sort, device, payload)
        while self._next in self._early:
            self._apply(*self._early.pop(self._next))
            self._next, self._gap_since = (self._next + 1) % 256, None
        if self._early and self._gap_since is None:
            self._gap_since = now

    def _apply(self, sort: str, device: str | None, payload: Any) -> None:
        if sort == "DDEATH":
            self.metrics.pop(device, None)
            self.events.died(device)
            return
        if sort.endswith("BIRTH"):
            born = [
                Declared(m.name, m.alias if m.HasField("alias") else None, m.datatype)
                for m in payload.metrics
            ]
            self.metrics[device] = {declared.name: declared for declared in born}
            self._aliases |= {declared.alias: declared for declared in born if declared.alias is not None}
            self.events.born(device, self.metrics[device])
        for metric in payload.metrics:
            named = self.metrics.get(device, {})
            declared = named.get(metric.name) if metric.name else self._aliases.get(metric.alias)
            if declared is None or named.get(declared.name) is not declared:
                self._wanted = True
            elif not metric.is_historical:
                self.events.value(device, declared, metric, metric.timestamp or payload.timestamp)

    def forget(self, ask: bool = False) -> None:
        for device in list(self.metrics):
            self.events.died(device)
        self.metrics, self._early, self._gap_since, self._wanted, self._asked = {}, {}, None, ask, None

    def tend(self, now: float) -> None:
        """Ask for a rebirth where that is due."""
        if self._gap_since is not None and now - self._gap_since >= self.reorder_seconds:
            self.forget(ask=True)  # a change may have been lost, so none of its values can be trusted
        if (
            self._wanted
            and (self._asked is None or now - self._asked >= _REBIRTH_INTERVAL)
            and self.events.rebirth()
        ):
            self._asked = now


def _bd_seq(payload: Any) -> int | None:
    return next((m.long_value or m.int_value for m in payload.metrics if m.name == "bdSeq"), None)
