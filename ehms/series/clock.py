"""Moments in time. Inside ehms they are seconds since the Unix epoch; zones appear only at the edge."""

import re
from datetime import UTC, datetime, tzinfo
from typing import Annotated, TypeAlias
from zoneinfo import ZoneInfo, available_timezones

from ehms.errors import InputError, suggest

Instant: TypeAlias = Annotated[float, "instant"]
"""A moment. In an asset's state it moves when the clock jumps, so that the time since it stays the same."""
CalendarTime: TypeAlias = Annotated[float, "calendar time"]
"""A moment that the calendar fixes, such as a deadline or the start of a month. It never moves."""

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(available_timezones()))
        hint = hint if "did you mean" in hint else "; use a name such as 'Europe/Berlin'"
        raise InputError(f"unknown time zone '{name}'{hint}") from None


def local(moment: Instant, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(moment, zone)


def iso(moment: Instant, zone: tzinfo = UTC) -> str:
    """ISO 8601 with an offset, to the second."""
    return local(moment, zone).isoformat(timespec="seconds")


def parse_time(written: str | datetime, zone: tzinfo | None = None) -> Instant:
    """An ISO 8601 time. Without an offset it is read in `zone`, and refused if there is none."""
    try:
        if isinstance(written, str) and re.match(r"\s*\d{4}-\d\d-\d\d[-+Z]", written):
            raise ValueError  # Python would take the offset for the time of day
        moment = written if isinstance(written, datetime) else datetime.fromisoformat(written.strip())
    except ValueError:
        raise InputError(f"'{written}' is not a time such as 2026-07-01T14:00+02:00") from None
    if not 1970 <= moment.year < 3000:
        raise InputError(f"'{written}' is outside the years 1970 to 2999")
    if moment.tzinfo is not None:
        return moment.timestamp()
    if zone is None:
        raise InputError(f"'{written}' has no offset; add one, such as +02:00 or Z")
    first, second = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first != second:
        fate = "occurs twice" if first < second else "does not exist"
        raise InputError(f"'{written}' {fate} in {zone}, because the clocks change; add an offset")
    return first


def floor_to(moment: Instant, seconds: float, zone: tzinfo) -> Instant:
    """The latest multiple of `seconds` on the local clock, at the offset that it has at `moment`."""
    offset = local(moment, zone).utcoffset()
    shift = offset.total_seconds() if offset else 0.0
    return (moment + shift) // seconds * seconds - shift


def parse_duration(text: str) -> float:
    """The seconds of an ISO 8601 duration such as PT15M. A month counts 30 days, and a year 365."""
    part = r"(?:(\d+(?:\.\d+)?){})?"
    days, times = ("".join(map(part.format, letters)) for letters in ("YMWD", "HMS"))
    match = re.fullmatch(f"(-?)P{days}(?:T{times})?", text)
    if not match or not any(match.groups()[1:]):
        raise InputError(f"'{text}' is not a duration such as PT15M")
    sizes = (365 * DAY, 30 * DAY, 7 * DAY, DAY, HOUR, MINUTE, 1)
    seconds = sum(float(n or 0) * size for n, size in zip(match.groups()[1:], sizes, strict=True))
    return -seconds if match[1] else seconds
