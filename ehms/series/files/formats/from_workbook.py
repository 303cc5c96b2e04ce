"""A sheet of an xlsx workbook as a table."""

import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from ehms.errors import InputError, suggest
from ehms.series.files.hints import option
from ehms.series.files.table import IsHeader, Row, Table, table_of

_LARGEST_UNPACKED = 1_000_000_000
# A sheet with fewer rows is taken for a cover or a legend, if another sheet has at least this many.
_FEW_ROWS = 12


def is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def workbook_table(path: Path, sheet: str | None, is_header: IsHeader | None = None) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_UNPACKED:
                raise InputError(f"{path}: unpacks to more than 1 GB")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(f"{path}: has no sheet '{sheet}'{suggest(sheet, book.sheetnames)}")
            sheets = {
                worksheet.title: _rows(worksheet)
                for worksheet in book.worksheets
                if sheet in (None, worksheet.title)
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path}: is not an xlsx workbook that can be read ({error}); unpack it, or save it again"
        ) from None
    filled = [
        name for name, rows in sheets.items() if is_header and any(is_header(row.cells) for row in rows)
    ]
    filled = filled or [name for name, rows in sheets.items() if len(rows) >= _FEW_ROWS]
    filled = filled or [name for name, rows in sheets.items() if rows]
    if len(filled) > 1:
        raise InputError(f"{path}: choose a sheet with {option('sheet')}: {', '.join(map(repr, filled))}")
    return table_of(path, sheets[filled[0]] if filled else [], ",", is_header)


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    values = list(sheet.values)
    timed = {
        i
        for row in values
        for i, cell in enumerate(row)
        if isinstance(cell, datetime) and cell.time() != time()
    }
    rows = []
    for line, row in enumerate(values, 1):
        cells = [_text(cell, index in timed) for index, cell in enumerate(row)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _text(cell: Any, among_times: bool) -> str:
    if isinstance(cell, datetime) and cell.year <= 1900:  # a time of day from 24:00 on
        cell = cell - cell.replace(year=1899, month=12, day=31, hour=0, minute=0, second=0)
    if isinstance(cell, timedelta):
        return "{:02}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    if isinstance(cell, datetime):
        return cell.isoformat(" ") if among_times else cell.date().isoformat()
    if isinstance(cell, date | time):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
