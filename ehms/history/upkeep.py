"""Retention, backup and export: the work on a history that the cycle does not need."""

import csv
import json
import math
import re
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, func, select

from ehms.assets.meter.physics import METER
from ehms.errors import InputError, NoResultError
from ehms.history import tables
from ehms.history.integrity import RESTORE, DamagedValueError, find_damage
from ehms.history.store import History
from ehms.series.clock import HOUR, MINUTE, Instant
from ehms.sitefile.operation import KeepSpec

# One call of `prune` deletes at most this span of old rows, so that it stays short after a backlog.
_AT_ONCE = 6 * HOUR
# Deleting rewrites a few pages for each signal, so rows go only once this much of them is overdue.
_AT_LEAST = HOUR
# The signals take turns, so that an hour's deleting is spread over the calls in that hour.
_CALLS_PER_ROUND = 11
_FEWEST_TURNS = 10
_ROWS = 20_000
_TIMES = ("time", "starts", "ends", "raised", "cleared", "valid_from", "valid_until")
EXPORTS = (
    "telemetry",
    "summaries",
    "setpoints",
    "acks",
    "cycles",
    "limits",
    "prices",
    "notices",
    "overrides",
    "alarms",
)


def prune(history: History, now: Instant, keep: KeepSpec) -> None:
    """Deletes the oldest rows that are past their retention. The meter's means and the last plan stay."""
    cycles, signals = tables.cycles.c, tables.signals.c
    with history.database.transaction(writes=True) as connection:

        def trim(table: Table, column: str, kept: float, *conditions: Any) -> bool:
            time = table.c[column]
            oldest = connection.scalar(select(func.min(time)).where(*conditions))
            if oldest is None or oldest >= now - kept - _AT_LEAST:
                return False
            connection.execute(table.delete().where(time < min(now - kept, oldest + _AT_ONCE), *conditions))
            return True

        ids = connection.scalars(select(signals.id).where(signals.asset != METER)).all()
        turns = max(len(ids) // _CALLS_PER_ROUND, _FEWEST_TURNS)
        for signal in ids:
            # Once the turns are used up, only a backlog is worked off.
            kept = keep.samples if turns > 0 else keep.samples + _AT_LEAST
            turns -= trim(tables.telemetry, "time", kept, tables.telemetry.c.signal_id == signal)
            trim(tables.summaries, "time", keep.summaries, tables.summaries.c.signal_id == signal)
        _thin_meter_samples(history, connection, now - keep.samples)
        last_plan = connection.scalar(
            select(cycles.id).where(cycles.plan.is_not(None)).order_by(cycles.id.desc()).limit(1)
        )
        last = connection.scalar(select(func.max(cycles.id)))
        trim(tables.cycles, "time", keep.plans, cycles.id.not_in([last_plan or 0, last or 0]))
        trim(tables.setpoints, "time", keep.plans)
        trim(tables.acks, "time", keep.plans)
        trim(tables.alarms, "cleared", keep.summaries)


def _thin_meter_samples(history: History, connection: Connection, before: Instant) -> None:
    """Leaves the first good sample of each minute. That suits a counter too, as a mean would not."""
    samples, signals = tables.telemetry.c, tables.signals.c
    done = (history.load("thinned") or (0, {}))[1]
    for signal, name in connection.execute(
        select(signals.id, signals.name).where(signals.asset == METER)
    ).all():
        left = (samples.signal_id == signal, samples.time >= done.get(name, -math.inf))
        oldest = connection.scalar(select(func.min(samples.time)).where(*left))
        if oldest is None or oldest >= before - _AT_LEAST:
            continue
        done[name] = min(before, oldest + _AT_ONCE) // MINUTE * MINUTE
        span = (*left, samples.time < done[name])
        good = connection.scalars(
            select(samples.time).where(*span, samples.good).order_by(samples.time.desc())
        )
        kept = {time // MINUTE: time for time in good}
        connection.execute(tables.telemetry.delete().where(*span, samples.time.not_in(kept.values())))
        history.save("thinned", before, done)


def back_up(history: History, target: str) -> None:
    """Copy one consistent view to a new file or an empty database, while the service runs."""
    if "://" in target:
        with history.database.transaction(writes=False) as connection:
            source = connection.connection.driver_connection
            if isinstance(source, sqlite3.Connection) and (damage := find_damage(source)):
                raise NoResultError(f"the history is damaged ({damage}), and was not copied; {RESTORE}")
        _copy(history, target)
        return
    if Path(target).exists():
        raise InputError(f"{target} exists already; name a new file")
    draft = Path(f"{target}.partial")
    try:
        draft.unlink(missing_ok=True)
        with history.database.transaction(writes=False) as connection:
            if isinstance(source := connection.connection.driver_connection, sqlite3.Connection):
                _copy_pages(source, draft, target)
            else:
                _copy(history, str(draft))
        with closing(sqlite3.connect(draft)) as copy:
            damage = find_damage(copy)
        if damage:
            raise NoResultError(
                f"{target}: the copy is damaged ({damage}) and was not kept; if the history is too, {RESTORE}"
            )
        draft.rename(target)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{target}: cannot be written: {error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_pages(source: sqlite3.Connection, draft: Path, target: str) -> None:
    try:
        with closing(sqlite3.connect(draft)) as copy:
            source.backup(copy)
    except sqlite3.OperationalError as error:  # such as a full disk, for which the history is not to blame
        raise InputError(f"{target}: cannot be written: {error}") from None


def _copy(history: History, target: str) -> None:
    with (
        History.open(target, history.site_name) as copy,
        history.database.transaction(writes=False) as source,
        copy.database.transaction(writes=True) as sink,
    ):
        for table in (table for table in tables.metadata.sorted_tables if table is not tables.owner):
            if sink.execute(select(table).limit(1)).first():
                raise InputError("the target holds a record already; name an empty database")
            for rows in (
                source.execute(select(table).execution_options(yield_per=_ROWS)).mappings().partitions()
            ):
                sink.execute(table.insert(), [dict(row) for row in rows])
            if sink.dialect.name == "postgresql" and (key := table.autoincrement_column) is not None:
                sequence = func.pg_get_serial_sequence(table.name, key.name)
                sink.execute(select(func.setval(sequence, func.max(key))).select_from(table))


def export(
    history: History, name: str, span: tuple[Instant, Instant], path: Path, stamp: Callable[[Instant], str]
) -> int:
    """Write one table as CSV, and count its rows."""
    table, count = tables.metadata.tables[name], 0
    hidden = {"signal_id", "entry", "arrival_id"} | ({"snapshot", "plan"} if name == "cycles" else set())
    columns = [column for column in table.c if column.name not in hidden]
    query = select(*columns)
    if "signal_id" in table.c:
        query = select(tables.signals.c.asset, tables.signals.c.name.label("signal"), *columns).join(table)
    time = next(table.c[key] for key in _TIMES if key in table.c)
    query = query.where(time >= span[0], time < span[1]).order_by(time).execution_options(yield_per=_ROWS)
    # The byte-order mark tells a spreadsheet that the file is UTF-8.
    with (
        history.database.transaction(writes=False) as link,
        path.open("w", newline="", encoding="utf-8-sig") as file,
    ):
        result, writer = link.execute(query), csv.writer(file)
        writer.writerow(keys := list(result.keys()))
        for row in result:
            try:
                writer.writerow(
                    stamp(value) if key in _TIMES and value is not None else inert(value)
                    for key, value in zip(keys, row, strict=True)
                )
            except TypeError as error:
                raise DamagedValueError from error
            count += 1
    return count


def inert(value: Any) -> Any:
    """A cell that no spreadsheet takes for a formula."""
    if isinstance(value, dict | list):
        value = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, str):
        return value
    value = value.encode(errors="replace").decode().replace("\0", "")
    # A spreadsheet that expects semicolons would split a cell at them.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", value)
