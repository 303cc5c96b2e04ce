"""A table of orders, as a planning system exports it or as somebody keeps it in a spreadsheet."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import TypeAlias

from ehms.domain.order import PRIORITIES, OrderTerms, checked_id
from ehms.domain.soft_constraint import DEFAULT_PRIORITY
from ehms.errors import InputError, suggest
from ehms.series.clock import Instant, parse_time
from ehms.series.files.formats.detection import open_table
from ehms.series.files.headers import in_usual_case
from ehms.series.files.numbers import is_missing, read_numbers
from ehms.series.files.table import Column, Table, names
from ehms.series.files.times.stamps import is_clock, is_date, read_stamps
from ehms.sitefile.operation import OrdersFileSpec
from ehms.units import Quantity

Listing: TypeAlias = dict[str, dict[str, OrderTerms]]
"""Per store, its orders by id."""

# The headers that are understood without `columns`. An earlier one is preferred.
_HEADERS = {
    "id": ("id", "order id", "order", "order no", "order number"),
    "store": ("store", "product", "material", "item", "article"),
    "amount": ("amount", "quantity", "qty"),
    "unit": ("unit", "uom"),
    "due": ("due", "due date", "deadline", "due at", "due time"),
    "priority": ("priority", "prio"),
}
_TIME_HEADERS = ("due time", "time")
_REQUIRED = ("id", "amount", "due")
# Planning systems often write units in capitals. These cannot be mistaken for another.
_CAPITALS = {unit.upper(): unit for unit in ("t", "kg", "lb", "l", "hl", "m3", "gal", "pcs")}
_NUMBER_AND_UNIT = re.compile(r"(?P<number>.*?\d) ?(?P<unit>[^\W\d_]+\d?)")


@dataclass(frozen=True)
class OrdersFile:
    path: Path
    spec: OrdersFileSpec
    zone: tzinfo
    units: Mapping[str, str]
    """Of each store that can be ordered from."""

    def version(self) -> tuple[int, int]:
        try:
            stat = self.path.stat()
        except OSError:
            return 0, 0
        return stat.st_mtime_ns, stat.st_size

    def read(self) -> Listing:
        """Raises InputError if any row is wrong, so that a file counts either whole or not at all."""
        table = open_table(self.path, self.spec.sheet, self._is_header)
        ids, amounts, dues = (self._required(table, key) for key in _REQUIRED)
        stores = self._stores(table, len(ids.cells))
        terms = zip(
            self._amounts(table, amounts, stores),
            self._dues(table, dues),
            self._priorities(table, ids),
            strict=True,
        )
        listing: Listing = {store: {} for store in self.units}
        for row, (store, order) in enumerate(zip(stores, terms, strict=True)):
            with _blamed(ids, row):
                key = checked_id(ids.cells[row])
            if key in listing[store]:
                raise ids.error(row, f"is listed twice for {store}; give each order an id of its own")
            listing[store][key] = OrderTerms(*order)
        return listing

    def _headers(self, key: str) -> Sequence[str]:
        given = self.spec.columns.get(key)  # type: ignore[call-overload]
        return [_plain(given)] if given else _HEADERS[key]

    def _is_header(self, cells: Sequence[str]) -> bool:
        """Most of the columns that are needed suffice, so that the error can name the one that is missing."""
        return sum(any(_plain(cell) in self._headers(key) for cell in cells) for key in _REQUIRED) > 1

    def _find(self, table: Table, headers: Sequence[str]) -> Column | None:
        for header in headers:
            if len(found := [column for column in table.columns if _plain(column.name) == header]) > 1:
                raise InputError(f"{self.path}: has the columns {names(found)}; rename all but one")
            if found:
                return found[0]
        return None

    def _optional(self, table: Table, key: str) -> Column | None:
        return self._required(table, key) if key in self.spec.columns else self._find(table, _HEADERS[key])

    def _required(self, table: Table, key: str) -> Column:
        if column := self._find(table, self._headers(key)):
            return column
        raise InputError(
            f"{self.path}: has no column '{self._headers(key)[0]}', only {names(table.columns)};"
            f" rename one, or name it under orders.columns.{key} in the site file"
        )

    def _stores(self, table: Table, count: int) -> list[str]:
        if self.spec.store:
            return [self.spec.store] * count
        column, folded = self._required(table, "store"), {name.casefold(): name for name in self.units}
        stores = [cell if cell in self.units else folded.get(cell.casefold(), "") for cell in column.cells]
        if "" in stores:
            hint = suggest(column.cells[row := stores.index("")], self.units)
            raise column.error(row, f"is no store that a machine makes{hint}")
        return stores

    def _amounts(self, table: Table, column: Column, stores: list[str]) -> Iterator[float]:
        """The unit is that in the cell, in the column `unit` or in the header, or else the store's."""
        parts = [_NUMBER_AND_UNIT.fullmatch(cell) for cell in column.cells]
        bare = [part["number"] if part else cell for part, cell in zip(parts, column.cells, strict=True)]
        units = self._optional(table, "unit")
        for row, number in enumerate(read_numbers(replace(column, cells=bare))):
            if math.isnan(number) or number <= 0:
                raise column.error(row, "must be an amount above zero; to cancel an order, remove its row")
            in_cell, wanted = (part := parts[row]) and part["unit"], self.units[stores[row]]
            unit = in_cell or (units and units.cells[row]) or column.unit or wanted
            with _blamed(column, row):
                yield Quantity.parse(f"{number!r} {_CAPITALS.get(unit) or in_usual_case(unit)}").to(wanted)

    def _dues(self, table: Table, column: Column) -> Iterator[Instant]:
        if (clocks := self._find(table, _TIME_HEADERS)) and clocks is not column:
            pairs = list(zip(column.cells, clocks.cells, strict=True))
            for row in (
                row
                for row, (day, clock) in enumerate(pairs)
                if is_date(day) and clock and not is_clock(clock)
            ):
                raise clocks.error(row, "is not a time of day; write it like 14:00")
            column = replace(
                column, cells=[f"{day} {clock}".strip() if is_date(day) else day for day, clock in pairs]
            )
        for row, stamp in enumerate(read_stamps(column, self.spec.date_order) if column.cells else ()):
            with _blamed(column, row):
                yield parse_time(stamp, self.zone)

    def _priorities(self, table: Table, ids: Column) -> Iterator[int]:
        if (column := self._optional(table, "priority")) is None:
            yield from [DEFAULT_PRIORITY] * len(ids.cells)
            return
        for row, cell in enumerate(column.cells):
            whole = re.sub(r"[.,]0+$", "", cell)
            if not is_missing(cell) and whole not in map(str, PRIORITIES):
                raise column.error(row, "must be a whole number from 1, the highest, to 5")
            yield DEFAULT_PRIORITY if is_missing(cell) else int(whole)


@contextmanager
def _blamed(column: Column, row: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise column.error(row, f"cannot be used: {error}") from None


def _plain(header: str) -> str:
    """The words of a header without its unit: "order no" for "Order-No." and "due date" for "dueDate"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[\[(].*", "", header))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))
