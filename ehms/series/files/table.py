"""Rows of text as named columns of cells, each with its line. Knows nothing of times."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ehms.errors import InputError, suggest
from ehms.series.files.headers import is_unit, stated_unit

# The comma comes last, and so loses a tie, because it may also be a decimal mark.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 200
# What a number or a date looks like, and a name does not.
_DATUM = re.compile(r"(?:[-+−]?[.,]?\d|(?:[A-Za-z]{3,9}\.?,? ){1,2}\d\d?,? \d{4})[^\t;|]*")
_DATE = re.compile(
    r"(?i)([a-z]+,? )?(\d+[-/.] ?\d+[-/.] ?\d|\d{8}t|\d+\.?[- ][a-z]{3,9}\W+\d|[a-z]+\.? \d+,? \d{4})"
)
_FOOTER = re.compile(r"(?i)(total|sum|summe|gesamt|average|avg|mean|min|max)\b|(source|quelle|note|©)")
_TIME_OF_DAY = re.compile(
    r"(?i)\d\d?:\d\d(:00)?( ?[ap]m)?( ?- ?\d\d?:\d\d)?|(he|h|hr|hour)? ?([01]?\d|2[0-5])"
)
_COMMENT = re.compile("# ")  # With the space, since "#3" and "#N/A" are data.


IsHeader: TypeAlias = Callable[[Sequence[str]], bool]
"""Tells the header by its cells. With it, a table may be mostly text, and may have no rows."""


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Column:
    path: Path
    separator: str
    name: str
    cells: list[str]
    lines: list[int]

    @property
    def unit(self) -> str | None:
        return stated_unit(self.name)

    def error(self, row: int, cause: str) -> InputError:
        """An error that names the file, the line and the cell; `cause` goes on from there."""
        where = f" in column '{self.name}'" if self.name else ""
        return InputError(f"{self.path}, line {self.lines[row]}: '{self.cells[row][:60]}'{where} {cause}")


@dataclass(frozen=True)
class Table:
    path: Path
    columns: list[Column]
    titles: Sequence[str] = ()
    """The rows above the header, or the table's path within a JSON document."""
    facts: Mapping[str, str] = field(default_factory=dict)
    """What the document says of all rows, such as their unit."""
    values: str | None = None
    """The column of values, in a format that has only one."""

    def only(self, rows: list[int]) -> "Table":
        lines = [self.columns[0].lines[row] for row in rows]
        columns = [replace(c, cells=[c.cells[row] for row in rows], lines=lines) for c in self.columns]
        return replace(self, columns=columns)

    def column(self, name: str) -> Column:
        """The column of that name; letter case and the unit matter only to tell columns apart."""
        for spelling in (str.strip, _folded, _without_unit, _last_part):
            found = [column for column in self.columns if spelling(column.name) == spelling(name)]
            if len(found) > 1:
                raise InputError(f"{self.path}: '{name}' fits {names(found)}; give one a name of its own")
            if found and (spelling is not _without_unit or stated_unit(name) is None):
                return found[0]
        hint = suggest(name, [column.name for column in self.columns if column.name])
        raise InputError(f"{self.path}: no column is named '{name}'{hint}")


def names(columns: list[Column]) -> str:
    return ", ".join(f"'{column.name}'" for column in columns)


def text_table(path: Path, text: str, is_header: IsHeader | None = None) -> Table:
    def fit(separator: str) -> tuple[bool, int]:
        lines = islice(io.StringIO(text), _SAMPLE_ROWS)
        has_header = is_header is not None and any(is_header(line.split(separator)) for line in lines)
        return has_header, _count_data(path, text, separator)

    separator = max(_SEPARATORS, key=fit)
    return table_of(path, list(_rows(path, text, separator)), separator, is_header)


def table_of_records(
    path: Path,
    records: Sequence[Mapping[str, Any]],
    titles: Sequence[str] = (),
    facts: Mapping[str, str] | None = None,
    values: str | None = None,
) -> Table:
    """A table with a row for each record. Errors give the record's number in place of a line number."""
    lines, keys = list(range(1, len(records) + 1)), dict.fromkeys(key for record in records for key in record)
    columns = [
        Column(
            path,
            ",",
            key,
            ["" if (cell := r.get(key)) is None else str(cell).strip() for r in records],
            lines,
        )
        for key in keys
    ]
    return Table(path, columns, titles, facts or {}, values)


def table_of(path: Path, rows: list[Row], separator: str, is_header: IsHeader | None = None) -> Table:
    """Titles, empty rows, comments, repeats of the header and closing totals are left out."""
    rows = _one_row_per_time(rows)
    top = next((i for i, row in enumerate(rows) if is_header(row.cells)), None) if is_header else None
    header, body = _split_header(path, rows) if top is None else (rows[top].cells, rows[top + 1 :])
    titles = ["|".join(row.cells) for row in rows[: len(rows) - len(body) - 1]]
    while (
        len(body) > 1
        and _FOOTER.match(next(filter(None, body[-1].cells)))
        and (_DATUM.fullmatch(body[0].cells[0]) if top is None else _is_label(body[-1]))
    ):
        body.pop()
    for line, cells in body if top is not None else ():
        if _COMMENT.match(cells[0]) and any(map(_DATE.match, cells[1:])):
            raise InputError(
                f"{path}, line {line}: '{cells[0][:60]}' may begin a comment or a row that counts;"
                " remove the row, or the space after '#'"
            )
    body = [row for row in body if row.cells != header and not _COMMENT.match(row.cells[0])]
    for line, cells in body:
        if len(cells) > len(header):
            fix = "; put numbers that hold a comma in quotes" if separator == "," else ""
            raise InputError(
                f"{path}, line {line}: '{separator.join(cells)[:80]}' has {len(cells)} cells,"
                f" but the header '{separator.join(header)[:80]}' names {len(header)}{fix}"
            )
        cells.extend([""] * (len(header) - len(cells)))
    lines = [row.line for row in body]
    columns = [
        Column(path, separator, name, [row.cells[index] for row in body], lines)
        for index, name in enumerate(header)
    ]
    return Table(path, [column for column in columns if column.name or any(column.cells)], titles)


def _is_label(row: Row) -> bool:
    """A total has a word and some sums. A record whose id begins like one has a digit, a date or no gap."""
    if len(row.cells) > 2 and any(map(_DATE.match, row.cells)):
        return False
    return not re.search(r"\d", next(filter(None, row.cells))) and (len(row.cells) == 1 or "" in row.cells)


def _one_row_per_time(rows: list[Row]) -> list[Row]:
    """Unfolds a table with a row for each day and a column for each time of day."""
    for top, (line, cells) in enumerate(rows[:_SAMPLE_ROWS]):
        times = [index for index, cell in enumerate(cells) if _TIME_OF_DAY.fullmatch(cell)]
        if len(times) >= 23 and not _data_positions(Row(line, cells[: times[0]])) and times[0] > 0:
            sort = "time" if ":" in cells[times[0]] else "hour"
            unfolded = [
                Row(row.line, [*row.cells[: times[0]], re.sub("(?i)^h[a-z]* ?", "", cells[index]), cell])
                for row in rows[top + 1 :]
                for index, cell in enumerate(row.cells)
                if index in times and cell
            ]
            return [*rows[:top], Row(line, [*cells[: times[0]], sort, "value"]), *unfolded]
    return rows


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _last_part(name: str) -> str:
    """The last part of a dotted name: "se3" for "entryPerArea.SE3"."""
    return _without_unit(name).rpartition(".")[2] if stated_unit(name) is None else name


def _without_unit(name: str) -> str:
    return _folded(re.sub(r"[\[(].*", "", name))


def _rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The rows that hold anything, without padding and without empty cells at their end."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for written in reader:
            # An open quote swallows the rows after it.
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in written):
                raise InputError(f"{path}, line {line}: a quote is not closed; close or remove it")
            cells = [" ".join(cell.split()) for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote not closed?") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return any(separator in line and re.search(r"\d", line) for line in cell.split("\n")[1:])


def _count_data(path: Path, text: str, separator: str) -> int:
    try:
        sample = list(islice(_rows(path, text, separator), _SAMPLE_ROWS))
    except InputError:
        return 0 if separator not in text else len(text)  # Chosen, so that the error is reported.
    split = [row for row in sample if len(row.cells) > 1]
    return sum(len(_data_positions(row)) for row in sample) if split else 0


def _data_positions(row: Row) -> list[int]:
    return [index for index, cell in enumerate(row.cells) if _DATUM.fullmatch(cell)]


def _split_header(path: Path, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header is the last row of names before the data begin."""
    sample = rows[:_SAMPLE_ROWS]
    data = [_data_positions(row) for row in sample]
    if not any(data):
        raise InputError(f"{path}: holds no rows of data" if rows else f"{path}: is empty")
    lead = Counter(positions[0] for positions in reversed(data) if positions).most_common(1)[0][0]
    wide = any(len(row.cells) > 1 for row in sample if lead in _data_positions(row))
    first = next(i for i, row in enumerate(sample) if lead in data[i] and (len(row.cells) > 1 or not wide))
    # A name may begin with a digit, as "10 Min Sync" does, but the first column's does not.
    data = [
        [] if lead not in positions and 2 * len(positions) < len(row.cells) else positions
        for positions, row in zip(data, sample, strict=True)
    ]
    named = [i for i in range(first) if not data[i] and (len(rows[i].cells) > 1 or not wide)]
    named = [i for i in named if not _COMMENT.match(rows[i].cells[0])] or named
    if not named:
        if not all(_COMMENT.match(row.cells[0]) for row in rows[:first]):
            raise InputError(f"{path}, line {rows[first].line}: add a header above that names each column")
        return [f"column {index + 1}" for index in range(len(rows[first].cells))], rows[first:]
    header = rows[named[-1]].cells
    if named[-1] - 1 in named:
        header = _with_units(rows[named[-1] - 1].cells, header)
    return header, rows[named[-1] + 1 :]


def _with_units(above: list[str], row: list[str]) -> list[str]:
    """The names above joined with their units, if `row` is a row of units; else `row`."""
    units = [cell.strip("[]()").strip("-–") for cell in row]
    if len(above) < len(row) or not all(is_unit(unit) for unit in units[1:] if unit):
        return row
    units += [""] * (len(above) - len(row))
    return [
        f"{name} [{unit}]" if unit and not stated_unit(name) else name
        for name, unit in zip(above, units, strict=True)
    ]
