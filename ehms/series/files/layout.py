"""Which columns of a table hold the starts, the ends and the values."""

import re
from dataclasses import dataclass, replace

from ehms.errors import InputError
from ehms.series.files.headers import words
from ehms.series.files.hints import option
from ehms.series.files.numbers import is_missing
from ehms.series.files.table import Column, Table, names
from ehms.series.files.times.periods import counters, holds, spelled_out
from ehms.series.files.times.stamps import is_clock, is_date, is_stamp

_START_WORDS = frozenset({"start", "starts", "starting", "begin", "beginning", "from", "von", "beginn"})
_END_WORDS = frozenset({"end", "ends", "ending", "to", "until", "till", "stop", "bis", "ende", "fin"})
# A column with one of these words says when a row was written, and not when its value applies.
_BOOKKEEPING = frozenset({"created", "updated", "published", "modified", "issued", "publish", "lastchanged"})
# Loose on purpose: a column of "$38" is to be refused, not passed over for another.
_AMOUNT = re.compile(r"(?:[A-Z]{3} )?\W*\d")


@dataclass(frozen=True)
class Layout:
    """`starts`, `ends` or both are given. If `counters` number the hours or periods, `starts` are dates."""

    starts: Column | None
    ends: Column | None
    counters: list[Column]
    values: Column


def find_layout(table: Table, column: str | None) -> Layout:
    times, numbering, others = _time_columns(spelled_out(table.columns))
    ends = [time for time in times if names_ends(time) and not numbering]
    starts = [time for time in times if time not in ends]
    values = (
        _value_column(table, others) if (column := column or table.values) is None else table.column(column)
    )
    if all(other.name != values.name for other in others):
        raise InputError(f"{table.path}: the column '{values.name}' holds times; choose from {names(others)}")
    return Layout(_only(starts, "starts"), _only(ends, "ends"), numbering, values)


def names_starts(column: Column) -> bool:
    return bool(words(column.name) & _START_WORDS) or "starttime" in column.name.casefold()


def names_ends(column: Column) -> bool:
    joined = re.search("end(time|date)|(interval|period|hour|time)end", column.name.casefold())
    return bool(words(column.name) & _END_WORDS or joined)


def _time_columns(columns: list[Column]) -> tuple[list[Column], list[Column], list[Column]]:
    """The columns of times, with times of day joined to their dates; those that count hours; the rest."""
    stamps = [column for column in columns if holds(column, is_stamp)]
    clocks = [column for column in columns if holds(column, is_clock)]
    if not stamps:
        cause = "is not a time, and no other column holds times; write each start like 2026-07-01T14:00+02:00"
        raise columns[0].error(0, cause)
    others = [column for column in columns if column not in stamps + clocks]
    stamps = [column for column in stamps if not words(column.name) & _BOOKKEEPING] or stamps
    dates = [column for column in stamps if all(is_date(cell) or not cell for cell in column.cells)]
    times = [column for column in stamps if column not in dates]
    if dates and not times:
        for clock in clocks:
            before = [date for date in dates if columns.index(date) < columns.index(clock)]
            times.append(_joined(before[-1] if before else dates[0], clock))
    if not times:
        numbering = counters(others)
        for column in () if numbering else others:
            if words(column.name) & {"hour", "hours", "he", "period", "interval", "time", "stunde"}:
                raise column.error(0, "is not a time of day; give each interval's start, such as 00:00")
        return dates, numbering, [column for column in others if column not in numbering]
    # A date may stand for its midnight in a column of starts or of ends.
    if not clocks:
        times += [date for date in dates if names_starts(date) or names_ends(date)]
    return times, [], others


def _joined(dates: Column, clocks: Column) -> Column:
    cells = [f"{date} {clock or '?'}" for date, clock in zip(dates.cells, clocks.cells, strict=True)]
    return replace(clocks, name=f"{dates.name} {clocks.name}", cells=cells)


def _only(columns: list[Column], role: str) -> Column | None:
    if len(columns) <= 1:
        return columns[0] if columns else None
    # The same times in UTC and on the local clock.
    universal = [column for column in columns if words(column.name) & {"utc", "gmt"}]
    if len(universal) == 1 and len(columns) == 2 and _in_step(*columns):
        return universal[0]
    raise InputError(
        f"{columns[0].path}: each of {names(columns)} may hold the intervals' {role};"
        " keep one column 'start' and at most one column 'end'"
    )


def _in_step(one: Column, other: Column) -> bool:
    """Whether their names differ in no more than the zone."""
    named = all(names_starts(column) or names_ends(column) for column in (one, other))
    return named or bool(words(one.name) & words(other.name))


def _value_column(table: Table, columns: list[Column]) -> Column:
    if not columns:
        raise InputError(f"{table.path}: has times but no column of values; add one")
    numeric = [column for column in columns if _may_hold_values(column)] or columns
    # A column without a name usually holds row numbers, as pandas writes them.
    numeric = [column for column in numeric if column.name] or numeric
    numeric = [column for column in numeric if not all(map(is_missing, column.cells))] or numeric
    if len(numeric) > 1:
        raise InputError(
            f"{table.path}: choose which column to read with {option('column')}: {names(numeric)}"
        )
    return numeric[0]


def _may_hold_values(column: Column) -> bool:
    if words(column.name) & {"price", "value"} or any(map(_AMOUNT.match, column.cells)):
        return True
    return all(map(is_missing, column.cells)) and column.unit is not None
