"""A table of times and values as a series of intervals."""

import math
from dataclasses import dataclass
from datetime import datetime, time, tzinfo
from itertools import pairwise
from pathlib import Path

from ehms.errors import InputError
from ehms.series.clock import Instant
from ehms.series.files.headers import in_usual_case
from ehms.series.files.layout import Layout, find_layout, names_starts
from ehms.series.files.numbers import read_numbers
from ehms.series.files.spacing import implied_ends
from ehms.series.files.stamps import read_stamps
from ehms.series.files.table import Column, Table, read_table
from ehms.series.files.zones import end_instant, start_instants, zone_of
from ehms.series.intervals import Series


@dataclass(frozen=True)
class SeriesFile:
    series: Series
    unit: str | None


def read_series(path: Path, zone: tzinfo, column: str | None = None) -> SeriesFile:
    """The series in a CSV file, in the file's own unit. Times without an offset are read in `zone`."""
    table = read_table(path)
    layout = find_layout(table, column)
    values = read_numbers(layout.values)
    if all(map(math.isnan, values)):
        raise InputError(f"{path}: the column '{layout.values.name}' holds no values")
    stamps = read_stamps(layout.starts)
    zone = zone_of(layout.starts, stamps, zone)
    starts = start_instants(layout.starts, stamps, zone)
    for row, start in enumerate(starts):
        if math.isnan(start) and not math.isnan(values[row]):
            cause = f"does not exist in {zone}, because the clocks go forward; add the offset to the times"
            raise layout.starts.error(row, cause)
    rows = _distinct_rows(layout, starts, values)
    if layout.ends is None:
        _refuse_end_stamps(layout.starts, stamps)
        ends = implied_ends(layout.starts, rows, stamps[-1].tzinfo or zone)
    else:
        ends = _stated_ends(layout.ends, starts, zone)
    intervals = [
        (start, ends[start], values[row]) for start, row in rows.items() if not math.isnan(values[row])
    ]
    return SeriesFile(Series.of(intervals), layout.values.unit or _unit_in_rows(table, values))


def _distinct_rows(layout: Layout, starts: list[Instant], values: list[float]) -> dict[Instant, int]:
    """The row of each start. A row may be repeated, but not contradicted."""
    rows: dict[Instant, int] = {}
    for row, start in enumerate(starts):
        if math.isnan(start):
            continue
        first = rows.setdefault(start, row)
        if values[row] != values[first] and not (math.isnan(values[row]) and math.isnan(values[first])):
            cells = layout.values.cells
            raise layout.starts.error(
                row,
                f"has the value '{cells[row]}', but '{cells[first]}' on line {layout.values.lines[first]};"
                " keep one row for each time",
            )
    return rows


def _refuse_end_stamps(column: Column, stamps: list[datetime]) -> None:
    """Whole days that begin one step after midnight and close at midnight are stamped at their ends."""
    if names_starts(column) or len(stamps) < 3:
        return
    clocks = [stamp.replace(tzinfo=None) for stamp in stamps]
    for first, second, third, last in ((*clocks[:3], clocks[-1]), (*sorted(clocks)[:3], max(clocks))):
        step = second - first
        if step == third - second and last.time() == (first - step).time() == time() != first.time():
            raise column.error(
                clocks.index(first),
                "looks like the end of an interval, since the times run from just after midnight to midnight;"
                " give each interval's start, in a column 'start'",
            )


def _stated_ends(column: Column, starts: list[Instant], zone: tzinfo) -> dict[Instant, Instant]:
    stamps = read_stamps(column, ends=True)
    zone, known = zone_of(column, stamps, zone), set(starts)
    rows: dict[tuple[Instant, Instant], int] = {}
    for row, start in enumerate(starts):
        if not math.isnan(start):
            end = end_instant(stamps[row], start, zone, known)
            if math.isnan(end):
                raise column.error(row, "is not a time after the start of its interval; correct it")
            rows.setdefault((start, end), row)
    for before, after in pairwise(sorted(rows)):
        if before[1] > after[0]:
            cause = f"overlaps the interval on line {column.lines[rows[after]]}; correct one of them"
            raise column.error(rows[before], cause)
    return dict(rows.keys())


def _unit_in_rows(table: Table, values: list[float]) -> str | None:
    """The unit in a column named "unit", which must be the same for every value."""
    for column in table.columns:
        if column.name.casefold() in ("unit", "units"):
            first, *others = (row for row, value in enumerate(values) if not math.isnan(value))
            for row in others:
                if column.cells[row] not in ("", column.cells[first]):
                    raise column.error(row, f"differs from '{column.cells[first]}' above; use one unit")
            return in_usual_case(column.cells[first]) or None
    return None
