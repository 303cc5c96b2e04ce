"""The dates and times of a column, as written. The whole column decides the order of day and month."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from ehms.series.files.hints import DateOrder, option
from ehms.series.files.table import Column

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
} | {"mrz": 3, "mai": 5, "okt": 10, "dez": 12}
# Hours from UTC. CST is left out, as it is also China's.
_ABBREVIATIONS = {
    "cest": 2, "cet": 1, "mesz": 2, "mez": 1, "eest": 3, "eet": 2, "west": 1, "wet": 0, "bst": 1,
    "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "aedt": 11, "aest": 10,
}  # fmt: skip
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    rf" ?\(?(?P<offset>z|(?:utc|gmt)? ?[-+]\d\d?(?::?[0-5]\d)?|utc|gmt|{'|'.join(_ABBREVIATIONS)})?\)?"
)
_DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d{8}(?=t)"
    r"|\d\d?\.?[- ][a-z]{3,9}\.?,?[- ]\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_STAMP = re.compile(rf"(?:{_WEEKDAY})?(?P<date>{_DATE})(?:(?:t|,? ){_CLOCK})?", re.IGNORECASE)
_EXAMPLE = "2026-07-01T14:00+02:00"


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether this is a date without a time of day."""
    match = _STAMP.fullmatch(cell)
    return bool(match and not match["hour"])


def is_clock(cell: str) -> bool:
    return ":" in cell and cell[0].isdecimal() and bool(re.fullmatch(_CLOCK, cell, re.IGNORECASE))


def read_stamps(column: Column, order: DateOrder | None = None) -> list[datetime]:
    """One time for each row, naive unless it has an offset."""
    matches = []
    for row, cell in enumerate(column.cells):
        if not (match := _STAMP.fullmatch(cell)):
            raise column.error(row, f"is not a time; write it like {_EXAMPLE}, or remove the row")
        matches.append(match)
    days = _days(column, [match["date"] for match in matches], order)
    stamps = []
    for row, match in enumerate(matches):
        try:
            since_midnight = _since_midnight(match)
            stamps.append((days[match["date"]] + since_midnight).replace(tzinfo=read_offset(match["offset"])))
        except ValueError:
            raise column.error(row, f"has no valid time of day; write it like {_EXAMPLE}") from None
    return stamps


@lru_cache(maxsize=100)
def read_offset(written: str | None) -> tzinfo | None:
    """The offset in "Z", "UTC", "+02:00" or "GMT-5"."""
    if not written:
        return None
    if written.lower() in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[written.lower()]))
    if not (match := re.search(r"([-+])(\d\d?):?(\d\d)?$", written)):
        return UTC
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    if offset > timedelta(hours=14):
        raise ValueError(written)
    return timezone(offset if match[1] == "+" else -offset)


def _since_midnight(match: re.Match[str]) -> timedelta:
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0) or (match["half"] and hour > 12):
        raise ValueError(match[0])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    # Rounded, because spreadsheets turn 01:00 into 00:59:59.999.
    return timedelta(seconds=hour * 3600 + minute * 60 + round(second))


def _days(column: Column, written: list[str], given: DateOrder | None) -> dict[str, datetime]:
    """Each date's midnight, in the one order of day, month and year that fits the whole column."""
    readings = {text: _readings(text) for text in dict.fromkeys(written)}
    orders = {"dmy", "mdy", "ymd"}
    for text, possible in readings.items():
        if not possible:
            raise column.error(written.index(text), f"is no date from 1970 to 2999; write it like {_EXAMPLE}")
        orders &= possible.keys()
        if not orders:
            cause = "has day and month in another order than the rows above; write dates like 2026-07-01"
            raise column.error(written.index(text), cause)
    orders = {given} if given in orders else orders
    for text, possible in readings.items():
        if len(days := sorted({f"{possible[order]:%Y-%m-%d}" for order in orders})) > 1:
            cause = (
                f"may be {' or '.join(days)} (day or month first?); give {option('date_order', 'dmy|mdy')}"
            )
            raise column.error(written.index(text), cause)
    return {text: possible[min(orders)] for text, possible in readings.items()}


def _readings(text: str) -> dict[str, datetime]:
    """The day that a date means in each order. An unambiguous date means the same day in all of them."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\w+", text.lower())
    fixed = None
    if len(parts[0]) == 4 and parts[0].isdigit():
        fixed = "ymd"
    elif parts[0].isalpha():
        fixed = "mdy"
    elif parts[1].isalpha() or "." in text:
        fixed = "dmy"
    days = {order: _day(dict(zip(fixed or order, parts, strict=True))) for order in ("dmy", "mdy", "ymd")}
    return {order: day for order, day in days.items() if day}


def _day(parts: dict[str, str]) -> datetime | None:
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return None
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 70 else 1900
        day = datetime(year, _MONTHS.get(parts["m"]) or int(parts["m"]), int(parts["d"]))  # noqa: DTZ001
    except ValueError:
        return None
    return day if 1970 <= year < 3000 else None
