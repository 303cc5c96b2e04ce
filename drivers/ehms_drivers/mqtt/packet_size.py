"""Keeps messages within the size that the broker takes. It drops the link over a larger one."""

import json
from bisect import bisect_right
from dataclasses import replace
from math import inf
from typing import Any

from pydantic_core import to_json

from ehms_drivers.mqtt.codec import Message

# The most bytes that a PUBLISH packet has beside its topic and payload.
_HEADER = 16
# A packet up to this size is never blamed for a lost link.
_HARMLESS = 1000
# The size that is tried first below an unknown limit. It is low, since each failed try costs the link.
_FIRST_TRY = 16_000


def packet_size(message: Message) -> int:
    return len(message.topic.encode()) + len(message.payload) + _HEADER


class SizeLimit:
    """The site file or an MQTT 5 broker states the limit. Otherwise it is learnt from lost links."""

    def __init__(self, configured: int | None) -> None:
        self._configured = configured or inf
        self._stated = self._configured
        self._suspect = inf
        self._refused = inf
        self._affected: dict[str, str] = {}

    @property
    def fault(self) -> str | None:
        if not self._affected:
            return None
        affected = ", ".join(f"{topic} is {fate}" for topic, fate in sorted(self._affected.items()))
        if self._for_reports < self._stated:
            return (
                f"the broker drops the link over a packet of {self._refused:,} bytes, so {affected}; "
                "raise its max_packet_size, and state it as drivers.mqtt.max_packet_size"
            )
        return f"the broker takes at most {self._stated:,} bytes, so {affected}; raise its max_packet_size"

    @property
    def _for_reports(self) -> float:
        return min(self._stated, inf if self._refused == inf else min(self._refused // 2, _FIRST_TRY))

    def state(self, size: int | None) -> None:
        """Note what the broker says of its limit when it accepts a connection."""
        self._stated = min(self._configured, size or inf)

    def passed(self, size: int) -> None:
        if size >= self._suspect:
            self._suspect = inf

    def link_lost(self, largest_unacknowledged: int) -> None:
        """Once may be chance. Twice, with nothing as large passing in between, is the broker's limit."""
        if largest_unacknowledged <= _HARMLESS:
            return
        if self._suspect == inf:
            self._suspect = largest_unacknowledged
        else:
            self._refused = min(self._refused, largest_unacknowledged)
            self._suspect = inf

    def fitted(self, message: Message) -> Message | None:
        """The message, or as much of a report as fits. Any other message is tried unless it cannot pass."""
        most = self._for_reports if message.is_report else min(self._stated, self._refused - 1)
        if (excess := packet_size(message) - most) <= 0:
            self._affected.pop(message.topic, None)
            return message
        payload = _cut_down(message.payload, len(message.payload) - excess) if message.is_report else None
        self._affected[message.topic] = "cut down" if payload else "not sent"
        return replace(message, payload=payload) if payload else None


def _cut_down(payload: bytes, most: float) -> bytes | None:
    """A report with only the first items of its lists, or else with only its plain values."""
    report: dict[str, Any] = {**json.loads(payload), "truncated": True}

    def with_items(count: int) -> bytes:
        return to_json(
            {key: part[:count] if isinstance(part, list) else part for key, part in report.items()}
        )

    longest = max((len(part) for part in report.values() if isinstance(part, list)), default=0)
    if fitting := bisect_right(range(longest + 1), most, key=lambda count: len(with_items(count))):
        return with_items(fitting - 1)
    plain = to_json({key: part for key, part in report.items() if not isinstance(part, list | dict)})
    return plain if len(plain) <= most else None
