"""Turns the ways in which files spell time over one or more columns into columns of plain stamps."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

from ehms.series.calendar import wall_clock
from ehms.series.clock import iso
from ehms.series.files.headers import words
from ehms.series.files.hints import Hints, option
from ehms.series.files.table import Column
from ehms.series.files.times.stamps import is_clock, is_stamp, read_stamps

_TIME_WORDS = {
    "time",
    "timestamp",
    "ts",
    "t",
    "date",
    "datetime",
    "datum",
    "zeit",
    "start",
    "end",
    "from",
    "to",
    "unix",
    "epoch",
}
_HOUR_WORDS = {"hour", "hours", "he", "hr", "stunde", "hora", "ora", "heure", "hourending", "deliveryhour"}
_PERIOD_WORDS = {
    "period",
    "interval",
    "periodo",
    "sp",
    "isp",
    "quarter",
    "deliveryinterval",
    "settlementperiod",
}
_RANGE = re.compile(
    r"(.+?)(?: (?:[-–—]|to|bis) |(?<=[\dZ])/(?=\d{4}-)"
    r"|(?<=:\d\d)[-–](?=\d\d?:\d\d$)|(?<=^\d\d)[-–](?=\d\d$))(.+)"
)
_SAMPLE = 50


def holds(column: Column, kind: Callable[[str], object]) -> bool:
    sample = [cell for cell in column.cells[:_SAMPLE] if cell]
    return bool(sample) and 2 * sum(bool(kind(cell)) for cell in sample) >= len(sample)


def spelled_out(columns: list[Column]) -> list[Column]:
    """Splits ranges into start and end, rewrites numeric times as text, and joins the parts of dates."""
    plain: list[Column] = []
    for column in columns:
        is_range = not holds(column, is_stamp) and holds(column, _ends_of)
        plain += _split(column) if is_range else [_from_numbers(column)]
    named = {column.name.casefold(): column for column in plain}
    if {"year", "month", "day"} <= named.keys() and not any(holds(column, is_stamp) for column in plain):
        parts = [named[key] for key in ("year", "month", "day")]
        cells = ["-".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
        plain = [replace(parts[0], name="date", cells=cells), *(c for c in plain if c not in parts)]
    if {"hour", "minute"} <= named.keys():
        parts = [named["hour"], named["minute"]]
        cells = [f"{hour}:{minute:0>2}" for hour, minute in zip(parts[0].cells, parts[1].cells, strict=True)]
        plain = [*(c for c in plain if c not in parts), replace(parts[0], name="time", cells=cells)]
    return plain


def _ends_of(cell: str) -> tuple[str, str] | None:
    if not (match := _RANGE.fullmatch(cell)):
        return None
    start, end = (f"{part}:00" if re.fullmatch(r"[01]\d|2[0-4]", part) else part for part in match.groups())
    return (start, end) if all(is_stamp(part) or is_clock(part) for part in (start, end)) else None


def _split(column: Column) -> list[Column]:
    pairs = [_ends_of(cell) or (cell, cell) for cell in column.cells]
    ends = [f"{a.split()[0]} {b}" if is_clock(b) and is_stamp(a) else b for a, b in pairs]
    return [
        replace(column, name=f"{column.name} start", cells=[start for start, _ in pairs]),
        replace(column, name=f"{column.name} end", cells=ends),
    ]


def _from_numbers(column: Column) -> Column:
    if not words(column.name) & _TIME_WORDS or not holds(column, re.compile(r"\d{5,13}([.,]\d+)?").fullmatch):
        return column
    compact = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:([0-2]\d)([0-5]\d)?)?")
    if all(compact.fullmatch(cell) for cell in column.cells if cell):
        cells = [
            compact.sub(lambda m: f"{m[1]}-{m[2]}-{m[3]}" + f" {m[4]}:{m[5] or '00'}" * bool(m[4]), c)
            for c in column.cells
        ]
        return replace(column, cells=cells)

    def written(cell: str) -> str:
        number = float(cell.replace(",", ".")) if re.fullmatch(r"\d{5,13}([.,]\d+)?", cell) else 0
        if 32_874 <= number < 73_050 and words(column.name) & {"date", "datetime", "datum", "timestamp"}:
            # A spreadsheet's days since 1899, on the wall clock.
            moment = datetime(1899, 12, 30, tzinfo=UTC) + timedelta(minutes=round(number * 1440))
            return f"{moment:%Y-%m-%d %H:%M}"
        seconds = number / 1000 if number > 1e11 else number
        return iso(round(seconds)) if 6e8 < seconds < 5e9 else cell

    return replace(column, cells=list(map(written, column.cells)))


def counters(columns: list[Column]) -> list[Column]:
    """The columns that number the hours of a day, or its periods, or the periods of an hour."""
    found = []
    for wanted in (_HOUR_WORDS, _PERIOD_WORDS):
        numbered = (
            c
            for c in columns
            if words(c.name) & wanted and holds(c, re.compile(r"(?i)(he? ?)?\d{1,3}[x*]?").fullmatch)
        )
        found += sorted(numbered, key=lambda column: len(column.name))[:1]
    return found


def numbered(dates: Column, found: list[Column], zone: tzinfo, hints: Hints) -> tuple[Column, float]:
    """The starts of numbered hours or periods, and their length in seconds."""
    numbers = [_numbers(column) for column in found]
    is_hours, highest = bool(words(found[0].name) & _HOUR_WORDS), max(numbers[0])
    per_day = (
        24 if is_hours else next((n for n in (24, 48, 96, 288) if n - n // 24 <= highest <= n + n // 24), 0)
    )
    if not per_day or highest > per_day + per_day // 24:
        raise found[0].error(
            numbers[0].index(highest), "is the highest number, which fits no whole day; give times"
        )
    days = read_stamps(dates, order=hints.date_order)
    longest = max(wall_clock(d.date(), 1440, zone) - wall_clock(d.date(), 0, zone) for d in set(days))
    # A file of only the day on which the clocks go forward never reaches the usual count.
    first = _first_number(found[0], numbers[0], per_day, round(per_day * min(longest / 86400, 1)), hints)
    slots = [number - first for number in numbers[0]]
    if len(found) == 2:
        if (per_hour := max(numbers[1])) not in (1, 2, 4, 6, 12) or min(numbers[1]) != 1:
            raise found[1].error(0, "does not number the parts of an hour from 1; give times")
        slots = [slot * per_hour + part - 1 for slot, part in zip(slots, numbers[1], strict=True)]
        per_day = 24 * per_hour
    seconds, of_day = 86400 / per_day, defaultdict(list)
    for day, slot in zip(days, slots, strict=True):
        of_day[day].append(slot)
    counted = {}
    for day, day_slots in of_day.items():
        midnight, following = (wall_clock(day.date(), minutes, zone) for minutes in (0, 1440))
        # When the clocks change, some publishers number 23 or 25 hours, and others follow the clock.
        if following - midnight != 86400 and (max(day_slots) + 1) * seconds == following - midnight:
            if day_slots not in (sorted(day_slots), sorted(day_slots, reverse=True)):
                raise dates.error(
                    days.index(day), "is a day on which the clocks change, and its hours are out of order"
                )
            counted[day] = midnight
        elif max(day_slots) >= per_day:
            raise dates.error(
                days.index(day), f"has more hours than that day in {zone}; give {option('timezone')}"
            )
    cells = [
        iso(counted[day] + slot * seconds)
        if day in counted
        else f"{day + timedelta(seconds=slot * seconds):%Y-%m-%d %H:%M}"
        for day, slot in zip(days, slots, strict=True)
    ]
    return replace(dates, name=f"{dates.name} {found[0].name}", cells=cells), seconds


def _numbers(column: Column) -> list[int]:
    for row in (row for row, cell in enumerate(column.cells) if not re.fullmatch(r"\D{0,3}\d{1,3}\D?", cell)):
        raise column.error(row, "is not the number of an hour or period")
    return [int(re.sub(r"\D", "", cell)) for cell in column.cells]


def _first_number(column: Column, numbers: list[int], per_day: int, full_day: int, hints: Hints) -> int:
    if min(numbers) == 0:
        if max(numbers) >= per_day and hints.stamps != "start":
            raise column.error(numbers.index(0), f"is 0 where others reach {max(numbers)}; give times")
        return 0
    ends = words(column.name) & {"ending", "he", "end", "hourending"} or max(numbers) >= full_day
    if not (ends or hints.stamps):
        raise column.error(
            0, f"may be the hour that starts or that ends then; give {option('stamps', 'start|end')}"
        )
    return int(bool(ends) or hints.stamps == "end")
