"""Conditions that need a person. Each is raised once, and clears when it is over."""

import logging
from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

from ehms.history.recorder import Recorder
from ehms.history.store import Alarm, History
from ehms.series.clock import Instant, iso

log = logging.getLogger(__name__)

# An alarm about a single event stays up this long after the last such event.
_LINGER = 900.0


class Alarms:
    def __init__(self, record: Recorder) -> None:
        self.record = record
        self.open = {alarm.key: alarm for alarm in record.history.open_alarms()}
        self._events: dict[str, tuple[Instant, str]] = {}

    def note(self, now: Instant, key: str, message: str) -> None:
        """Something happened once, such as a message that could not be read."""
        self._events[key] = (now, message)

    def take_over(self, old: "Alarms") -> None:
        """A reload of the site file does not end the alarms about recent events."""
        self._events, self.open = old._events, old.open

    def update(self, now: Instant, conditions: Mapping[str, str]) -> None:
        """Make the open alarms those that hold now."""
        self._events = {key: event for key, event in self._events.items() if abs(now - event[0]) < _LINGER}
        holding = {**{key: message for key, (_, message) in self._events.items()}, **conditions}
        for key in self.open.keys() - holding.keys():
            log.info("cleared: %s", self.open.pop(key).message, extra={"fields": {"cleared": key}})
            self.record.write(History.clear_alarm, now, key)
        for key, message in holding.items():
            if key not in self.open:
                log.warning("alarm: %s", message, extra={"fields": {"alarm": key}})
                self.record.write(History.raise_alarm, now, key, message)
            self.open[key] = Alarm(key, message, self.open[key].raised if key in self.open else now)

    def to_json(self, zone: tzinfo) -> list[dict[str, Any]]:
        return [
            {"key": a.key, "message": a.message, "since": iso(a.raised, zone)} for a in self.open.values()
        ]
