"""Spans of time on the site's local clock: windows such as "mon-fri 07:00 .. 19:00", and billing periods."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from ehms.errors import InputError, suggest
from ehms.series.clock import DAY, Instant, local, parse_time
from ehms.series.grid import Array, TimeGrid

Span: TypeAlias = tuple[Instant, Instant]
Period: TypeAlias = Literal["day", "week", "month"]

DAY_MINUTES = 1440
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_TO = r"\s*(?:\.\.|-|–)\s*"


def parse_clock(text: object) -> int:
    """Minutes after midnight."""
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)", str(text).strip())
    if not match or (minutes := int(match[1]) * 60 + int(match[2])) > DAY_MINUTES:
        raise InputError(f"'{text}' is not a time of day from 00:00 to 24:00")
    return minutes


@lru_cache(maxsize=1024)
def wall_clock(day: date, minutes: int, zone: tzinfo) -> Instant:
    """When the local clock first shows a time, or jumps over it."""
    naive = datetime.combine(day, time()) + timedelta(minutes=minutes)
    moment = naive.replace(tzinfo=zone).timestamp()
    if naive.replace(tzinfo=zone, fold=1).timestamp() < moment:
        while local(moment - 60, zone).replace(tzinfo=None) > naive:
            moment -= 60
    return moment


def _days(start: Instant, end: Instant, zone: tzinfo) -> Iterator[date]:
    first, last = local(start, zone).date(), local(end, zone).date()
    return (first + timedelta(days=n) for n in range((last - first).days + 1))


def _position(word: str, names: Sequence[str]) -> int | None:
    return next((i for i, name in enumerate(names) if len(word) >= 3 and name.startswith(word)), None)


def _select(item: str) -> tuple[Sequence[str], set[int]]:
    """The weekdays or months that a word or a range of two words stands for."""
    words = item.split("-")
    for names in (_WEEKDAYS, _MONTHS):
        first, last = _position(words[0], names), _position(words[-1], names)
        if first is not None and last is not None and len(words) <= 2:
            return names, {(first + n) % len(names) for n in range((last - first) % len(names) + 1)}
    known = [name[:3] for name in (*_WEEKDAYS, *_MONTHS)]
    hint = suggest(next((word for word in words if word[:3] not in known), item), known)
    hint = hint if "did you mean" in hint else "; write a window like 'jun-sep mon-fri 07:00 .. 19:00'"
    raise InputError(f"'{item}' is no weekday, month or range of times{hint}")


@dataclass(frozen=True)
class Recurring:
    """A time of day on some weekdays of some months. One that passes midnight belongs to its first day."""

    opens: int = 0
    closes: int = DAY_MINUTES
    weekdays: frozenset[int] = frozenset(range(7))
    months: frozenset[int] = frozenset(range(12))
    holidays: frozenset[str] = frozenset()
    """Dates that count as Sundays, as "2026-11-26" or "12-25"."""

    @classmethod
    def parse(cls, written: str) -> "Recurring":
        text, opens, closes = written.casefold().strip(), 0, DAY_MINUTES
        if not text.strip(", "):
            raise InputError("the window is empty")
        if times := re.search(rf"(\d+:\d+){_TO}(\d+:\d+)$", text):
            text, opens, closes = text[: times.start()], parse_clock(times[1]), parse_clock(times[2])
            if opens == DAY_MINUTES:
                raise InputError(f"'{written}' starts at 24:00; write 00:00, on the day that begins then")
            if opens == closes:
                raise InputError(f"'{written}' starts when it ends; a whole day is 00:00 .. 24:00")
        if re.search(rf"\d:\d+{_TO}\d", text):
            raise InputError(
                f"'{written}' must end with its one range of times; list several windows as [a, b]"
            )
        chosen: dict[Sequence[str], set[int]] = {}
        for item in re.sub(_TO, "-", text).replace(",", " ").split():
            names, numbers = _select(item)
            chosen.setdefault(names, set()).update(numbers)
        return cls(
            opens,
            closes + DAY_MINUTES * (closes < opens),
            frozenset(chosen.get(_WEEKDAYS, range(7))),
            frozenset(chosen.get(_MONTHS, range(12))),
        )

    def _weekday(self, day: date) -> int:
        is_holiday = self.holidays and not self.holidays.isdisjoint((day.isoformat(), day.isoformat()[5:]))
        return 6 if is_holiday else day.weekday()

    def spans(self, start: Instant, end: Instant, zone: tzinfo) -> list[Span]:
        spans = (
            (wall_clock(day, self.opens, zone), wall_clock(day, self.closes, zone))
            for day in _days(start - 2 * DAY * (self.closes > DAY_MINUTES), end, zone)
            if self._weekday(day) in self.weekdays and day.month - 1 in self.months
        )
        return [(a, b) for a, b in spans if a < end and b > start and a < b]


@dataclass(frozen=True)
class Once:
    opens: Instant
    closes: Instant

    def spans(self, start: Instant, end: Instant, zone: tzinfo) -> list[Span]:
        return [(self.opens, self.closes)] if self.opens < end and self.closes > start else []


Window: TypeAlias = Recurring | Once


def _edge(written: str, minutes: int, zone: tzinfo) -> Instant:
    """A date without a time counts as a whole, as Friday does in "mon .. fri"."""
    text = written.strip()
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return wall_clock(local(parse_time(text, UTC), UTC).date(), minutes, zone)
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:[\d.]+)?(Z|[-+]\d\d:?\d\d)?", text):
        raise InputError(
            f"'{text}' is not a date or a time; write a window like '2026-07-01 06:00 .. 2026-07-01 14:00'"
        )
    return parse_time(text, zone)


def parse_window(text: str, zone: tzinfo) -> Window:
    if not re.match(r"\s*\d{4}-", text):
        return Recurring.parse(text)
    parts = text.split("..")
    opens, closes = _edge(parts[0], 0, zone), _edge(parts[-1], DAY_MINUTES, zone)
    if len(parts) > 2 or opens >= closes:
        raise InputError(f"'{text}' must be a start and a later end, with '..' between them")
    return Once(opens, closes)


def parse_holiday(text: str) -> str:
    try:
        if re.fullmatch(r"(\d{4}-)?\d\d-\d\d", text):
            date.fromisoformat(text if len(text) == 10 else f"2000-{text}")
            return text
    except ValueError:
        pass
    raise InputError(f"'{text}' is not a date such as 2026-11-26, or a month and day such as 12-25")


def inside(windows: Sequence[Window] | None, grid: TimeGrid, zone: tzinfo) -> Array:
    """Which steps lie wholly inside the windows, taken together."""
    return hours_inside(windows, grid, zone) >= grid.hours * (1 - 1e-9)


def hours_inside(windows: Sequence[Window] | None, grid: TimeGrid, zone: tzinfo) -> Array:
    if windows is None:  # no restriction
        return grid.hours
    hours, reached = np.zeros(len(grid)), grid.start
    for opens, closes in sorted(s for window in windows for s in window.spans(grid.start, grid.end, zone)):
        hours += grid.hours_within(max(opens, reached), closes)
        reached = max(reached, closes)
    return hours


def period_days(
    per: Period, start: Instant, end: Instant, zone: tzinfo, first_day: int = 1
) -> Iterator[tuple[date, date]]:
    """The first day of each period from the one that holds `start` up to `end`, with that of the next."""
    day, last = local(start, zone).date(), local(end, zone).date()
    if per == "week":
        day -= timedelta(days=day.weekday())
    elif per == "month":
        day = (day - timedelta(days=first_day - 1)).replace(day=first_day)
    while day <= last:
        if per == "month":
            following = (day.replace(day=1) + timedelta(days=32)).replace(day=first_day)
        else:
            following = day + timedelta(days=7 if per == "week" else 1)
        yield day, following
        day = following
