"""A sheet of an xlsx workbook as a table."""

import re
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
# The parts of a number format: a text in quotes, an escaped character, padding, brackets, or a code.
_FORMAT_PART = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|(General|.)')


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
            formulas = openpyxl.load_workbook(file, read_only=True) if is_header else None
            sheets = {
                worksheet.title: _rows(worksheet, formulas and formulas[worksheet.title])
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


def _rows(sheet: Any, formulas: Any) -> list[Row]:
    """With the same sheet's `formulas`, cells are read as they are shown, as a table of records needs."""
    sheet.reset_dimensions()  # some programs state a wrong size
    if formulas is None:
        values = list(sheet.values)
    else:
        formulas.reset_dimensions()
        pairs = zip(sheet.rows, formulas.values, strict=True)
        values = [list(map(_as_shown, cells, written)) for cells, written in pairs]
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


def _as_shown(cell: Any, written: Any) -> Any:
    """A number comes with the words of its format, such as a unit. A formula without a result is its text."""
    if cell.value is None:
        return getattr(written, "text", written) if cell.data_type == "n" else None
    if type(cell.value) not in (int, float):
        return cell.value
    before, codes, after = "", "", ""
    for *texts, code in _FORMAT_PART.findall(cell.number_format):
        if code == ";":
            break
        text = "".join(texts) + code * ((code.isalpha() and code not in ("General", "E", "e")) or code == " ")
        before, after = (before, after + text) if codes else (before + text, after)
        codes += code * (not text)
    if not any(map(str.isalpha, before + after)):
        return cell.value
    # Such a format shows thousands, or chooses by size. Its unit need not be that of the number.
    if re.search(r",(?![#0?])", codes) or re.search(r"\[[<>=]", cell.number_format):
        return f"{cell.value} in the format {cell.number_format}"
    return f"{before}{cell.value}{after}"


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
