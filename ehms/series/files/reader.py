"""A table of times and values as a series of intervals."""

import math
import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path

from ehms.errors import InputError, suggest
from ehms.series.clock import find_zone
from ehms.series.files.formats.detection import open_table
from ehms.series.files.headers import in_usual_case, stated_unit
from ehms.series.files.hints import Hints, Stamps, option
from ehms.series.files.layout import Layout, find_layout
from ehms.series.files.numbers import read_numbers
from ehms.series.files.publishers import Convention, convention_of
from ehms.series.files.table import Column, Table
from ehms.series.files.times.stamps import is_clock, is_stamp
from ehms.series.files.times.timing import Timing, time_rows
from ehms.series.intervals import Series

_UNIT_NAMES = ("unit", "units", "uom", "einheit")


@dataclass(frozen=True)
class SeriesFile:
    series: Series
    unit: str | None
    column: str = ""
    zone: tzinfo | None = None
    """The zone in which times without an offset were read. None if all times have an offset."""
    stamps: Stamps = "start"
    publisher: str = ""
    """The publisher whose conventions were applied, if one was recognised."""


def read_series(path: Path, zone: tzinfo | None, hints: Hints | None = None) -> SeriesFile:
    """The series in a file, in the file's own unit. `zone` serves where nothing else gives one."""
    hints = hints or Hints()
    table = selected(open_table(path, hints.sheet), hints)
    convention = convention_of(table)
    hints = replace(
        hints, stamps=hints.stamps or convention.stamps, date_order=hints.date_order or convention.date_order
    )
    layout = find_layout(table, hints.column)
    values = read_numbers(layout.values)
    if all(map(math.isnan, values)):
        raise InputError(f"{path}: the column '{layout.values.name}' holds no values")
    stated = table.facts.get("timezone", "")
    published = stated if re.fullmatch(r"[A-Za-z]+/[\w/+-]+|UTC|GMT", stated) else convention.zone
    timing = time_rows(layout, hints, (find_zone(published) if published else None, zone))
    rows = _distinct_rows(table, layout, timing, values)
    if any(timing.starts[row] == timing.ends[row] for row in rows):
        raise timing.column.error(
            rows[0], "is the only time, so its length is unknown; give start, end and value"
        )
    series = Series.of([(timing.starts[row], timing.ends[row], values[row]) for row in rows])
    unit = _unit(table, layout.values, rows, convention)
    return SeriesFile(series, unit, layout.values.name, timing.zone, timing.stamps, convention.publisher)


def selected(table: Table, hints: Hints) -> Table:
    """The rows that `where` asks for."""
    for key, wanted in hints.where.items():
        cells = table.column(key).cells
        rows = [row for row, cell in enumerate(cells) if cell == wanted]
        rows = rows or [row for row, cell in enumerate(cells) if cell.casefold() == wanted.casefold()]
        if not rows:
            hint = suggest(wanted, sorted(set(cells)))
            raise InputError(f"{table.path}: no row has '{wanted}' in the column '{key}'{hint[:300]}")
        table = table.only(rows)
    return table


def _distinct_rows(table: Table, layout: Layout, timing: Timing, values: list[float]) -> list[int]:
    """The rows that have a value, in time order. A row may be repeated, but not contradicted."""
    rows: dict[tuple[float, float], int] = {}
    for row, span in enumerate(zip(timing.starts, timing.ends, strict=True)):
        if math.isnan(span[0]) and not math.isnan(values[row]):
            cause = f"does not exist in {timing.zone}, because the clocks go forward"
            raise timing.column.error(
                row, f"{cause}; add the offset to the times, or give {option('timezone')}"
            )
        first = row if math.isnan(span[0]) else rows.setdefault(span, row)
        if values[row] != values[first] and not (math.isnan(values[row]) and math.isnan(values[first])):
            cells = layout.values.cells
            fix = _choice(table, layout, first, row) or "keep one row for each time"
            cause = f"has the value '{cells[row]}', but '{cells[first]}' on line {layout.values.lines[first]}"
            raise timing.column.error(row, f"{cause}; {fix}")
    for before, after in pairwise(sorted(rows)):
        if before[1] > after[0]:
            fix = _choice(table, layout, rows[before], rows[after]) or "correct one of them"
            cause = f"overlaps the interval on line {timing.column.lines[rows[after]]}"
            raise (layout.ends or timing.column).error(rows[before], f"{cause}; {fix}")
    return [row for _, row in sorted(rows.items()) if not math.isnan(values[row])]


def _choice(table: Table, layout: Layout, one: int, other: int) -> str | None:
    """How to pick one of the several series that a long table holds."""
    differing = [
        column
        for column in table.columns
        if column.name != layout.values.name
        and column.cells[one] != column.cells[other]
        and not (is_stamp(column.cells[one]) or is_clock(column.cells[one]))
    ]
    if not differing:
        return None
    column = min(
        differing, key=lambda column: (not re.search(r"[^\W\d]", column.cells[one]), len(set(column.cells)))
    )
    choices = sorted(set(column.cells))
    listed = ", ".join(choices[:12]) + ", …" * (len(choices) > 12)
    return f"it holds several series, so choose with {option('where', f'{column.name}=…')}: {listed}"


def _unit(table: Table, values: Column, rows: list[int], convention: Convention) -> str | None:
    # A header's unit can mislead: CAISO calls every value column "MW", and "$" names no currency.
    is_complete = values.unit and "$" not in values.unit and values.unit != values.name.upper()
    unit = values.unit if is_complete else convention.unit_of(values.name) or values.unit
    unit = unit or _in_rows(table, _UNIT_NAMES, rows)
    in_titles = {
        title_unit
        for title in table.titles
        for part in title.split("|")
        if (title_unit := stated_unit(part)) and title_unit[-1] in "hW"
    }
    unit = unit or (in_titles.pop() if len(in_titles) == 1 else None)
    if unit and "currency" in unit.casefold():
        unit = re.sub("(?i)currency", _in_rows(table, ("currency",), rows) or "money", unit)
    return unit and in_usual_case(unit)


def _in_rows(table: Table, names: tuple[str, ...], rows: list[int]) -> str | None:
    """What a column of one of these names says, which must be the same for every value."""
    for column in table.columns:
        if column.name.casefold() in names and (filled := [row for row in rows if column.cells[row]]):
            for row in filled:
                if column.cells[row] != column.cells[filled[0]]:
                    raise column.error(row, f"differs from '{column.cells[filled[0]]}' above; use one unit")
            return column.cells[filled[0]]
    return next((table.facts[name] for name in names if name in table.facts), None)
