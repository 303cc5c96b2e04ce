"""The numbers of a column. The whole column decides whether a point or a comma marks decimals."""

import math
import re

from ehms.series.files.table import Column

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "missing", "nan", "nil", "none", "null", "\\n"}
    | {"na", "n/a", "n.a.", "n/e", "#n/a", "#na", "#nv", "<na>"}
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(rf"[-+−–]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
_ACCOUNTANTS_MINUS = re.compile(r"^\((\d.*)\)$|^(\d.*)-$")
_SIGNS_AND_SPACES = {"−": "-", "–": "-", " ": "", "'": "", "’": ""}
_TO_PLAIN = {
    ".": str.maketrans(_SIGNS_AND_SPACES | {",": ""}),
    ",": str.maketrans(_SIGNS_AND_SPACES | {".": "", ",": "."}),
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def read_numbers(column: Column) -> list[float]:
    """One number for each row; NaN where the value is missing."""
    cells = [_ACCOUNTANTS_MINUS.sub(r"-\1\2", cell) for cell in column.cells]
    plain = _TO_PLAIN[_decimal_mark(column, cells)]
    numbers = [math.nan if is_missing(cell) else float(cell.translate(plain)) for cell in cells]
    for row, number in enumerate(numbers):
        if math.isinf(number):
            raise column.error(row, "is too large; correct it")
    return numbers


def _decimal_mark(column: Column, cells: list[str]) -> str:
    proof: dict[str, int] = {}
    unclear: list[int] = []
    for row, cell in enumerate(cells):
        point, comma = _POINT.fullmatch(cell), _COMMA.fullmatch(cell)
        if point and comma:
            if "." in cell or "," in cell:
                unclear.append(row)
        elif point or comma:
            proof.setdefault("." if point else ",", row)
        elif not is_missing(cell):
            raise column.error(row, "is not a number; write a bare number, or nothing if it is missing")
    if len(proof) > 1:
        first, second = sorted(proof.values())
        raise column.error(
            second,
            f"has another decimal mark than '{column.cells[first]}' on line {column.lines[first]};"
            " use one mark throughout",
        )
    if proof:
        return next(iter(proof))
    for row in unclear:
        cell = cells[row]
        # Where commas separate the cells, a point is the decimal mark.
        if "," in cell or column.separator != ",":
            raise column.error(
                row,
                f"may have decimals or thousands; write {re.sub('[.,]', '', cell)} or {cell}0",
            )
    return "."
