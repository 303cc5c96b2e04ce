"""The meaning of an OpenADR 3 event."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ehms.errors import InputError
from ehms.series.clock import DAY, Instant, parse_duration, parse_time
from ehms_drivers.openadr.desk import Desk, Event, Piece

_LIMITS = ("IMPORT_CAPACITY_LIMIT", "IMPORT_CAPACITY_SUBSCRIPTION", "CAPACITY_SUBSCRIPTION")
# These only inform, and so do not keep the rest of an event from being followed.
_INFORMATION = ("GHG",)
_LOOKAHEAD = 8 * DAY
_MOST_INTERVALS = 5000


@dataclass(frozen=True)
class Interval:
    id: Any
    start: Instant
    end: Instant
    payloads: list[dict[str, Any]]


def _is_unset(start: str | None) -> bool:
    return start is None or start.startswith("0001-01-01")


def is_cancelled(event: dict[str, Any]) -> bool:
    period = event.get("intervalPeriod") or {}
    has_interval_times = any(interval.get("intervalPeriod") for interval in event.get("intervals") or ())
    return (
        bool(period.get("start"))
        and _is_unset(period["start"])
        and period.get("duration") == "PT0S"
        and not has_interval_times
    )


def intervals_of(event: dict[str, Any], first_seen: Instant, now: Instant) -> list[Interval]:
    period, intervals = event.get("intervalPeriod") or {}, list[Interval]()
    moment = first_seen if _is_unset(period.get("start")) else parse_time(period["start"])
    for interval in event.get("intervals") or ():
        timing = interval.get("intervalPeriod") or {}
        if not (duration := timing.get("duration") or period.get("duration")):
            raise InputError("an interval has no duration")
        start = moment if _is_unset(timing.get("start")) else parse_time(timing["start"])
        # In 3.0, a limit or price without a length holds until it is withdrawn.
        moment = start + (parse_duration(duration) or math.inf)
        intervals.append(Interval(interval.get("id"), start, moment, interval.get("payloads") or []))
    if not (intervals and event.get("duration")):
        return intervals
    return list(_looped(intervals, intervals[0].start + parse_duration(event["duration"]), now))


def _looped(intervals: list[Interval], end: Instant, now: Instant) -> Iterator[Interval]:
    """Repeats the intervals, or cuts them short, so that they fill the event's duration up to `end`."""
    first, length = intervals[0].start, min(intervals[-1].end - intervals[0].start, 1e12)
    turns = range(
        max(int((now - DAY - first) // length), 0),
        max(int((min(end, now + _LOOKAHEAD) - first) // length), 0) + 1,
    )
    if len(turns) * len(intervals) > _MOST_INTERVALS:
        raise InputError("it has too many intervals")
    for shift in (turn * length for turn in turns):
        for interval in intervals:
            if interval.start + shift < end:
                yield replace(interval, start=interval.start + shift, end=min(interval.end + shift, end))


def read_event(event: dict[str, Any], intervals: list[Interval], desk: Desk) -> Event:
    """The prices, limits and peaks of an event. Raises InputError if the event must be declined."""
    described = {
        descriptor.get("payloadType"): descriptor for descriptor in event.get("payloadDescriptors") or ()
    }
    types = {payload["type"] for interval in intervals for payload in interval.payloads}
    if foreign := types - {"PRICE", "SIMPLE", *_LIMITS, *_INFORMATION} or (
        types <= set(_INFORMATION) and types
    ):
        raise InputError(f"its type {', '.join(sorted(foreign))} is not one that ehms follows")
    if not types and not usage_requests(event):
        asked = sorted(
            str(descriptor.get("payloadType")) for descriptor in event.get("reportDescriptors") or ()
        )
        raise InputError(f"its type of report {', '.join(asked) or '(none)'} is not one that ehms gives")
    pieces = []
    for interval in intervals:
        for payload in (payload for payload in interval.payloads if payload["type"] not in _INFORMATION):
            values, length = payload["values"], min(interval.end, 1e11) - interval.start
            for index, value in enumerate(values):
                if isinstance(value, bool) or not math.isfinite(value):
                    raise InputError(f"{value} is no value of the type {payload['type']}")
                span = (
                    interval.start + length * index / len(values),
                    interval.start + length * (index + 1) / len(values),
                )
                pieces.append(_piece(payload["type"], described.get(payload["type"], {}), value, span, desk))
    priority = event.get("priority")
    return Event(
        str(event.get("id") or event.get("eventName")), math.inf if priority is None else priority, pieces
    )


def _piece(
    sort: str, described: dict[str, Any], value: float, span: tuple[Instant, Instant], desk: Desk
) -> Piece:
    if sort == "SIMPLE":
        return desk.level(value, *span)
    unit = "KWH" if sort == "PRICE" else "KW"
    if (described.get("units") or unit) != unit or (value < 0 and sort != "PRICE"):
        raise InputError(
            f"its type {sort} is followed in {unit} only, not as {value} {described.get('units')}"
        )
    if sort == "PRICE":
        return desk.price(value, described.get("currency"), *span)
    return Piece("limit", *span, value)


def usage_requests(event: dict[str, Any]) -> list[str]:
    """The types of report on past usage that an event asks for."""
    descriptors = event.get("reportDescriptors") or ()
    asked = (report.get("payloadType") for report in descriptors if report.get("historical", True))
    return [sort for sort in asked if sort in ("USAGE", "DEMAND")]
