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
from ehms.series.clock import Instant, find_zone, parse_time
from ehms.series.files.formats.detection import open_table
from ehms.series.files.headers import same_unit
from ehms.series.files.numbers import is_missing, read_numbers
from ehms.series.files.table import Column, Table, names
from ehms.series.files.times.stamps import is_clock, is_date, read_stamps
from ehms.series.files.times.zones import zone_of
from ehms.site.order_headers import (
    amount_unit,
    check_due_header,
    check_priority_header,
    header_unit,
    is_zone,
    spelt,
    title_unit,
)
from ehms.sitefile.operation import OrdersFileSpec
from ehms.units import Quantity

Listing: TypeAlias = dict[str, dict[str, OrderTerms]]
"""Per store, its orders by id."""

# The headers that are understood without `columns`. An earlier one is preferred.
_HEADERS = {
    "id": ("id", "order id", "order", "order no", "order number"),
    "store": ("store", "product", "material", "item", "article"),
    "amount": ("amount", "quantity", "qty"),
    "unit": ("unit", "units", "uom", "unit of measure"),
    "due": ("due", "due date", "deadline", "due at", "due time"),
    "time": ("due time", "time"),
    "priority": ("priority", "prio"),
    "status": ("status", "order status"),
}
_REQUIRED = ("id", "amount", "due")
_OPEN = ("", "open", "new", "planned", "confirmed", "released", "active", "started", "in progress")
_CANCELLED = ("cancelled", "canceled", "deleted")
_CLOSED = (
    *_CANCELLED,
    "rejected",
    "closed",
    "done",
    "complete",
    "completed",
    "finished",
    "shipped",
    "delivered",
)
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
        table = self._open_rows(table)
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
        return [_plain(given)] if given else list(map(_plain, _HEADERS[key]))

    def _is_header(self, cells: Sequence[str]) -> bool:
        """Most of the columns that are needed suffice, so that the error can name the one that is missing."""
        return sum(any(_plain(cell) in self._headers(key) for cell in cells) for key in _REQUIRED) > 1

    def _find(self, table: Table, key: str) -> Column | None:
        given = self.spec.columns.get(key)  # type: ignore[call-overload]
        exact = [column for column in table.columns if column.name == given]
        for header in self._headers(key):
            if len(found := exact or [c for c in table.columns if _plain(c.name) == header]) > 1:
                raise InputError(f"{self.path}: has the columns {names(found)}; rename all but one")
            for row in (row for column in found for row, cell in enumerate(column.cells) if cell[:1] == "="):
                raise found[0].error(
                    row, "is a formula without its result; open the file in a spreadsheet program and save it"
                )
            if found:
                return found[0]
        return None

    def _optional(self, table: Table, key: str) -> Column | None:
        return self._required(table, key) if key in self.spec.columns else self._find(table, key)

    def _required(self, table: Table, key: str) -> Column:
        if column := self._find(table, key):
            return column
        header = self.spec.columns.get(key, key)  # type: ignore[call-overload]
        raise InputError(
            f"{self.path}: has no column '{header}', only {names(table.columns)};"
            f" rename one, or name it under orders.columns.{key} in the site file"
        )

    def _unused(self, table: Table) -> list[Column]:
        used = [self._find(table, key) for key in _HEADERS if not (key == "store" and self.spec.store)]
        return [column for column in table.columns if column not in used]

    def _open_rows(self, table: Table) -> Table:
        """A row that is closed counts as one that is not there."""
        statuses = self._optional(table, "status")
        is_open = {
            _folded(word): verdict
            for words, verdict in (
                (_OPEN, True),
                (_CLOSED, False),
                (self.spec.open_statuses, True),
                (self.spec.closed_statuses, False),
            )
            for word in words
        }
        for row, cell in enumerate(statuses.cells if statuses else ()):
            if statuses and _folded(cell) not in is_open:
                raise statuses.error(
                    row, "is no known status; list it under orders.open_statuses or orders.closed_statuses"
                )
        if statuses:
            table = table.only([row for row, cell in enumerate(statuses.cells) if is_open[_folded(cell)]])
        for column in self._unused(table):
            is_flag = _plain(column.name) in ("cancel", *_CANCELLED)
            for row, cell in enumerate(map(_folded, column.cells)):
                is_set = is_flag and cell not in ("", "no", "n", "false", "0")
                if is_set or (cell in _CANCELLED and not statuses):
                    raise column.error(
                        row,
                        "seems to cancel the order;"
                        " remove the row, or name the column under orders.columns.status",
                    )
        return table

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
        """The unit is that in the cell, the column `unit`, the header, the site file or else the store."""
        parts = [_NUMBER_AND_UNIT.fullmatch(cell) for cell in column.cells]
        bare = [part["number"] if part else cell for part, cell in zip(parts, column.cells, strict=True)]
        units, in_header = self._optional(table, "unit"), header_unit(column, bool(self.spec.unit))
        hints: dict[str, str | None] = {}
        for row, number in enumerate(read_numbers(replace(column, cells=bare))):
            if math.isnan(number) or number <= 0:
                raise column.error(row, "must be an amount above zero; to cancel an order, remove its row")
            in_cell, wanted = (part := parts[row]) and part["unit"], self.units[stores[row]]
            in_column, beside = units and units.cells[row], in_cell or in_header
            if in_column and beside and not same_unit(spelt(in_column), spelt(beside)):
                raise column.error(
                    row, f"is in {beside}, but its row gives the unit '{in_column}'; remove one"
                )
            if not (unit := in_cell or in_column or in_header or self.spec.unit):
                hints[wanted] = hints[wanted] if wanted in hints else self._other_unit(table, wanted)
                if hints[wanted]:
                    raise column.error(row, f"has no unit, and may not be in {wanted}: {hints[wanted]}")
            with _blamed(column, row):
                yield Quantity.parse(f"{number!r} {spelt(unit or wanted)}").to(wanted)

    def _other_unit(self, table: Table, wanted: str) -> str | None:
        """What in the file speaks against taking a bare number in the store's unit, with the remedy."""
        units = self._optional(table, "unit")
        for column in [units] if units else self._unused(table):
            found = [unit for cell in column.cells if (unit := amount_unit(cell, wanted))]
            others = [unit for unit in found if not same_unit(unit, wanted)]
            if others and 2 * len(found) >= sum(map(bool, column.cells)):
                fix = "fill it in" if units else "name it under orders.columns.unit"
                return f"the column '{column.name}' holds {others[0]}; {fix}, or give orders.unit"
        if (unit := title_unit(table, wanted)) and not same_unit(unit, wanted):
            return f"the file names {unit} above its rows; give orders.unit"
        return None

    def _dues(self, table: Table, column: Column) -> Iterator[Instant]:
        check_due_header(column, bool(self.spec.timezone))
        header = column.name
        if (clocks := self._optional(table, "time")) and clocks is not column:
            if any(map(is_date, column.cells)):
                check_due_header(clocks, bool(self.spec.timezone))
                header += f" {clocks.name}"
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
        stamps = read_stamps(column, self.spec.date_order) if column.cells else []
        given = find_zone(self.spec.timezone) if self.spec.timezone else None
        zone = zone_of(replace(column, name=header), stamps, given, None, self.zone) or self.zone
        others = [] if given else self._unused(table)
        for row, stamp in enumerate(stamps):
            for other in (other for other in others if not stamp.tzinfo and is_zone(other.cells[row])):
                if other.cells[row] != str(zone):
                    raise other.error(
                        row,
                        f"is not read, so the due time would be in {zone};"
                        " add its offset, or give orders.timezone",
                    )
            with _blamed(column, row):
                yield parse_time(stamp, zone)

    def _priorities(self, table: Table, ids: Column) -> Iterator[int]:
        if (column := self._optional(table, "priority")) is None:
            yield from [DEFAULT_PRIORITY] * len(ids.cells)
            return
        if column.name != self.spec.columns.get("priority"):
            check_priority_header(column)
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
    """The letters of a header without its brackets: "orderno" for "Order-No." and "qty" for "Qty [kg]"."""
    return re.sub(r"[\W_]", "", re.sub(r"[\[(].*", "", header).casefold())


def _folded(text: str) -> str:
    """Symbols are kept, since a tick or a cross is not an empty cell."""
    return re.sub(r"[\s_.-]", "", text.casefold())
