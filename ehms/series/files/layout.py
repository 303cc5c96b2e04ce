"""Which columns of a table hold the starts, the ends and the values."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from ehms.errors import InputError
from ehms.series.files.headers import words
from ehms.series.files.numbers import is_missing
from ehms.series.files.stamps import is_clock, is_date, is_stamp
from ehms.series.files.table import Column, Table, names

_START_WORDS = frozenset({"start", "starts", "starting", "begin", "beginning", "from", "von", "beginn"})
_END_WORDS = frozenset({"end", "ends", "ending", "to", "until", "till", "stop", "bis", "ende", "fin"})
_SAMPLE_CELLS = 50
# Loose on purpose: a column of "$38" is to be refused, not passed over for another.
_AMOUNT = re.compile(r"(?:[A-Z]{3} )?\W*\d")


@dataclass(frozen=True)
class Layout:
    starts: Column
    ends: Column | None
    values: Column


def find_layout(table: Table, column: str | None) -> Layout:
    times, others = _time_columns(table)
    ends = [time for time in times if _names_ends(time)]
    starts = [time for time in times if time not in ends]
    if not starts:
        raise ends[0].error(0, "is the end of an interval; give each interval's start, in a column 'start'")
    values = _value_column(table, others) if column is None else table.column(column)
    if values not in others:
        raise InputError(f"{table.path}: the column '{values.name}' holds times; choose from {names(others)}")
    return Layout(_only(starts, "starts"), _only(ends, "ends") if ends else None, values)


def names_starts(column: Column) -> bool:
    return bool(words(column.name) & _START_WORDS) or "starttime" in column.name.casefold()


def _names_ends(column: Column) -> bool:
    joined = re.search("end(time|date)|(interval|period|hour|time)end", column.name.casefold())
    return bool(words(column.name) & _END_WORDS or joined)


def _holds(column: Column, kind: Callable[[str], bool]) -> bool:
    sample = [cell for cell in column.cells[:_SAMPLE_CELLS] if cell]
    return bool(sample) and 2 * sum(map(kind, sample)) >= len(sample)


def _time_columns(table: Table) -> tuple[list[Column], list[Column]]:
    """The columns of times, with times of day joined to their dates; and all other columns."""
    stamps = [column for column in table.columns if _holds(column, is_stamp)]
    clocks = [column for column in table.columns if _holds(column, is_clock)]
    if not stamps:
        cause = "is not a time, and no other column holds times; write each start like 2026-07-01T14:00+02:00"
        raise table.columns[0].error(0, cause)
    dates = [column for column in stamps if all(is_date(cell) or not cell for cell in column.cells)]
    times = [column for column in stamps if column not in dates]
    if dates and not times:
        for clock in clocks:
            before = [date for date in dates if table.columns.index(date) < table.columns.index(clock)]
            times.append(_joined(before[-1] if before else dates[0], clock))
    others = [column for column in table.columns if column not in stamps + clocks]
    if not times:
        for column in others:
            if words(column.name) & {"hour", "hours", "he", "period", "interval", "time", "stunde"}:
                raise column.error(0, "is not a time of day; give each interval's start, such as 00:00")
        return dates, others
    # A date may stand for its midnight in a column of starts or of ends.
    if not clocks:
        times += [date for date in dates if names_starts(date) or _names_ends(date)]
    return times, others


def _joined(dates: Column, clocks: Column) -> Column:
    cells = [f"{date} {clock or '?'}" for date, clock in zip(dates.cells, clocks.cells, strict=True)]
    return replace(clocks, name=f"{dates.name} {clocks.name}", cells=cells)


def _only(columns: list[Column], role: str) -> Column:
    if len(columns) == 1:
        return columns[0]
    # The same times in UTC and on the local clock.
    universal = [column for column in columns if words(column.name) & {"utc", "gmt"}]
    if len(universal) == 1 and all(names_starts(column) or _names_ends(column) for column in columns):
        return universal[0]
    raise InputError(
        f"{columns[0].path}: each of {names(columns)} may hold the intervals' {role};"
        " keep one column 'start' and at most one column 'end'"
    )


def _value_column(table: Table, columns: list[Column]) -> Column:
    if not columns:
        raise InputError(f"{table.path}: has times but no column of values; add one")
    numeric = [column for column in columns if _may_hold_values(column)] or columns
    # Row numbers are saved under an empty name.
    numeric = [column for column in numeric if column.name] or numeric
    if len(numeric) > 1:
        raise InputError(
            f"{table.path}: choose which column to read with the `column` option: {names(numeric)}"
        )
    return numeric[0]


def _may_hold_values(column: Column) -> bool:
    if words(column.name) & {"price", "value"} or any(map(_AMOUNT.match, column.cells)):
        return True
    return all(map(is_missing, column.cells)) and column.unit is not None
