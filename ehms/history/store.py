"""What the service writes to its history, and reads from it."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self, TypeAlias

from sqlalchemy import ColumnElement, Connection, Executable, Table, exists, func, select
from sqlalchemy.dialects import postgresql, sqlite

from ehms.domain.limit import Limit
from ehms.history import tables
from ehms.history.database import Database, HistoryError, open_for_reading, open_for_writing
from ehms.series.clock import Instant
from ehms.series.forecast import QUARTER
from ehms.series.intervals import Series

Document: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Cycle:
    id: int
    time: Instant
    reasons: list[str]
    site_revision: int
    snapshot: Document
    options: Document
    plan: Document | None
    error: str | None


@dataclass(frozen=True)
class Alarm:
    key: str
    message: str
    raised: Instant


class History:
    """One site's record. Spans include their start and not their end.

    "Latest" always means the last written, never the greatest time, because clocks jump.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        self.site_name = database.site_name

    @classmethod
    def open(cls, location: str, site_name: str) -> Self:
        """Open a file path or a SQLAlchemy URL for writing, creating and migrating as needed."""
        return cls(open_for_writing(location, site_name))

    @classmethod
    def read(cls, location: str) -> Self:
        """Open for reading only. It is safe beside a running service."""
        return cls(open_for_reading(location))

    def close(self) -> None:
        self.database.close()

    def claim(self) -> None:
        """Become the one service that writes here, until this is closed. Raises if another is."""
        self.database.claim()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Store all the calls inside, or none. A failed call fails them all, even if it is caught."""
        with self.database.transaction(writes=True):
            yield

    def add_site(self, document: Document) -> int:
        """The revision of this site file. The order of keys counts, since it can change a plan."""
        sites = tables.sites
        digest = hashlib.sha256(tables.to_json(document).encode()).hexdigest()
        with self.database.transaction(writes=True) as connection:
            connection.execute(self._insert_if_new(sites), {"digest": digest, "document": document})
            return int(connection.execute(select(sites.c.id).where(sites.c.digest == digest)).scalar_one())

    def site(self, revision: int) -> Document:
        found = self._rows(select(tables.sites.c.document).where(tables.sites.c.id == revision))
        if not found:
            raise HistoryError(f"the history has no revision {revision} of the site file")
        document: Document = found[0]["document"]
        return document

    def site_revisions(self) -> set[int]:
        return {row["id"] for row in self._rows(select(tables.sites.c.id))}

    def add_telemetry(self, rows: Sequence[tuple[str, str, Instant, float, bool]]) -> None:
        """A sample replaces one of the same signal and time, but a bad one never replaces a good one."""
        if not rows:
            return
        insert = self._insert(tables.telemetry)
        upsert = insert.on_conflict_do_update(
            index_elements=["signal_id", "time"],
            set_={"value": insert.excluded.value, "good": insert.excluded.good},
            where=insert.excluded.good | ~tables.telemetry.c.good,
        )
        with self.database.transaction(writes=True) as connection:
            ids = self._signal_ids(connection, {(row[0], row[1]) for row in rows})
            samples = [
                {
                    "signal_id": ids[asset, signal],
                    "time": float(time),
                    "value": None if math.isnan(value) else float(value),
                    "good": bool(good) and math.isfinite(value),
                }
                for asset, signal, time, value, good in rows
            ]
            connection.execute(upsert, samples)

    def telemetry(self, asset: str, signal: str, start: Instant, end: Instant) -> list[tuple[Instant, float]]:
        """The good samples, in time order."""
        samples, signals = tables.telemetry.c, tables.signals.c
        query = (
            select(samples.time, samples.value)
            .join(tables.signals)
            .where(signals.asset == asset, signals.name == signal, samples.good)
            .where(samples.time >= start, samples.time < end)
            .order_by(samples.time)
        )
        with self.database.transaction(writes=False) as connection:
            return [(time, value) for time, value in connection.execute(query)]

    def add_summaries(self, rows: Sequence[Sequence[Any]]) -> None:
        """Each row is: asset, signal, start of the quarter-hour, seconds measured, mean, low, high."""
        with self.database.transaction(writes=True) as connection:
            ids = self._signal_ids(connection, {(row[0], row[1]) for row in rows})
            keys = tables.summaries.c.keys()
            values = [
                dict(zip(keys, (ids[asset, signal], *rest), strict=True)) for asset, signal, *rest in rows
            ]
            connection.execute(self._insert_if_new(tables.summaries), values)

    def summaries(
        self, asset: str, signal: str, start: Instant, end: Instant
    ) -> list[tuple[Instant, float, float]]:
        """Each quarter-hour's start, the seconds of it that were known, and the mean over these."""
        summary, signals = tables.summaries.c, tables.signals.c
        query = select(summary.time, summary.seconds, summary.mean).join(tables.signals)
        query = query.where(signals.asset == asset, signals.name == signal)
        query = query.where(summary.time >= start, summary.time < end).order_by(summary.time)
        return [(row["time"], row["seconds"], row["mean"]) for row in self._rows(query)]

    def means(self, asset: str, signal: str, start: Instant, end: Instant) -> Series:
        return Series.of(
            [(time, time + QUARTER, mean) for time, _, mean in self.summaries(asset, signal, start, end)]
        )

    def add_override(self, time: Instant, source: str, body: Document) -> None:
        self._write(tables.overrides.insert(), time=time, source=source, body=body)

    def overrides(self, after_entry: int) -> list[Document]:
        entry = tables.overrides.c.entry
        return self._rows(select(tables.overrides).where(entry > after_entry).order_by(entry))

    def last_override_entry(self) -> int:
        return self._rows(select(func.max(tables.overrides.c.entry).label("last")))[0]["last"] or 0

    def add_cycle(
        self,
        time: Instant,
        reasons: list[str],
        site_revision: int,
        snapshot: Document,
        options: Document,
        plan: Document | None,
        error: str | None,
        number: int | None = None,
    ) -> int:
        """Returns the number of the cycle and of its plan. A committed number is never reused."""
        insert = self._insert(tables.cycles).values(
            time=time,
            reasons=reasons,
            site_revision=site_revision,
            snapshot=snapshot,
            options=options,
            plan=plan,
            error=error,
        )
        with self.database.transaction(writes=True) as connection:
            if number is None:
                return int(connection.execute(insert.returning(tables.cycles.c.id)).scalar_one())
            connection.execute(insert.values(id=number).on_conflict_do_nothing())
            if self.database.dialect == "postgresql":
                connection.execute(select(func.setval(func.pg_get_serial_sequence("cycles", "id"), number)))
            return number

    def cycle(self, id: int) -> Cycle | None:
        # People type this number, and the drivers raise on one too large for the column.
        return self._latest_cycle(tables.cycles.c.id == id) if 0 < id < 2**31 else None

    def last_cycle(self) -> Cycle | None:
        return self._latest_cycle()

    def last_planned_cycle(self) -> Cycle | None:
        return self._latest_cycle(tables.cycles.c.plan.is_not(None))

    def cycles(self, until: Instant, limit: int) -> list[Document]:
        """The id, time, reasons and error of the latest cycles, newest first."""
        cycle = tables.cycles.c
        query = select(cycle.id, cycle.time, cycle.reasons, cycle.error).where(cycle.time <= until)
        return self._rows(query.order_by(cycle.id.desc()).limit(limit))

    def first_snapshot(self, start: Instant, end: Instant) -> Document | None:
        cycle = tables.cycles.c
        query = select(cycle.snapshot).where(cycle.time >= start, cycle.time < end, cycle.plan.is_not(None))
        return next((row["snapshot"] for row in self._rows(query.order_by(cycle.time).limit(1))), None)

    def count_cycles(self) -> int:
        return int(self._rows(select(func.count().label("count")).select_from(tables.cycles))[0]["count"])

    def add_setpoint(
        self,
        id: str,
        time: Instant,
        asset: str,
        plan: int,
        valid_from: Instant,
        valid_until: Instant,
        values: Document,
    ) -> None:
        """A setpoint whose id is already stored is ignored."""
        self._write(
            self._insert_if_new(tables.setpoints),
            id=id,
            time=time,
            asset=asset,
            plan=plan,
            valid_from=valid_from,
            valid_until=valid_until,
            values=values,
        )

    def setpoints(self, start: Instant, end: Instant) -> list[Document]:
        """The setpoints of a span, in time order, keyed like the arguments of `add_setpoint`."""
        sent = tables.setpoints.c
        query = select(tables.setpoints).where(sent.time >= start, sent.time < end)
        return self._rows(query.order_by(sent.time, sent.plan, sent.id))

    def add_ack(
        self, time: Instant, asset: str, setpoint_id: str, accepted: bool, reason: str | None
    ) -> None:
        """Stores an acknowledgement, even of an unknown setpoint. A repeated one is ignored."""
        insert = self._insert_if_new(tables.acks)
        self._write(insert, time=time, asset=asset, setpoint_id=setpoint_id, accepted=accepted, reason=reason)

    def acks(self, start: Instant, end: Instant) -> list[Document]:
        """The acknowledgements of a span, in time order, keyed like the arguments of `add_ack`."""
        ack = tables.acks.c
        query = select(ack.time, ack.asset, ack.setpoint_id, ack.accepted, ack.reason)
        return self._rows(query.where(ack.time >= start, ack.time < end).order_by(ack.time, ack.entry))

    def add_notice(self, time: Instant, topic: str, body: Document) -> None:
        self._write(tables.notices.insert(), time=time, topic=topic, body=body)

    def notices(self, start: Instant, end: Instant) -> list[Document]:
        notice = tables.notices.c
        query = select(notice.time, notice.topic, notice.body).where(notice.time >= start, notice.time < end)
        return self._rows(query.order_by(notice.entry))

    def add_limit(self, time: Instant, limit: Limit) -> None:
        if any(map(math.isnan, (limit.start, limit.end, limit.limit_kw))):
            raise ValueError(f"{limit} holds a NaN, which would be stored as a withdrawal")
        self._write(
            tables.limits.insert(),
            time=time,
            limit_id=limit.id,
            starts=limit.start,
            ends=limit.end,
            limit_kw=limit.limit_kw,
        )

    def withdraw_limit(self, time: Instant, id: str) -> None:
        self._write(tables.limits.insert(), time=time, limit_id=id)

    def limits(self, ending_after: Instant) -> list[Limit]:
        """The limits in force or to come, in order of their start. The latest entry for each id counts."""
        log, later = tables.limits.c, tables.limits.alias().c
        replaced = exists().where(later.limit_id == log.limit_id, later.entry > log.entry)
        query = select(tables.limits).where(log.ends > ending_after, ~replaced)
        rows = self._rows(query.order_by(log.starts, log.entry))
        return [Limit(row["limit_id"], row["starts"], row["ends"], row["limit_kw"]) for row in rows]

    def add_prices(self, time: Instant, series: Series) -> None:
        """Prices per kWh, with the time they became known. A NaN is a gap."""
        known = [interval for interval in series.intervals() if not math.isnan(interval[2])]
        if not known:
            return
        arrive = tables.price_arrivals.insert().values(time=time).returning(tables.price_arrivals.c.id)
        with self.database.transaction(writes=True) as connection:
            arrival = connection.execute(arrive).scalar_one()
            rows = [
                {"arrival_id": arrival, "starts": start, "ends": end, "per_kwh": price}
                for start, end, price in known
            ]
            connection.execute(tables.prices.insert(), rows)

    def prices(self, ending_after: Instant) -> Series:
        """The intervals that end after a moment, with later arrivals laid over earlier ones."""
        price, current = tables.prices.c, tables.prices.alias().c
        # An interval that has ended may still have replaced the beginning of one that has not.
        earliest = select(func.min(current.starts)).where(current.ends > ending_after).scalar_subquery()
        rows = self._rows(select(tables.prices).where(price.ends > earliest).order_by(price.arrival_id))
        merged = Series.of([])
        for _, arrival in groupby(rows, key=lambda row: row["arrival_id"]):
            merged = merged.overlaid(
                Series.of([(row["starts"], row["ends"], row["per_kwh"]) for row in arrival])
            )
        return merged.during(ending_after, math.inf)

    def raise_alarm(self, time: Instant, key: str, message: str) -> None:
        """Does nothing if an alarm with that key is already open."""
        self._write(self._insert_if_new(tables.alarms), key=key, message=message, raised=time)

    def clear_alarm(self, time: Instant, key: str) -> None:
        alarm = tables.alarms.c
        self._write(
            tables.alarms.update().where(alarm.key == key, alarm.cleared.is_(None)).values(cleared=time)
        )

    def open_alarms(self) -> list[Alarm]:
        """The alarms that have not cleared, oldest first."""
        alarm = tables.alarms.c
        query = select(alarm.key, alarm.message, alarm.raised).where(alarm.cleared.is_(None))
        return [Alarm(**row) for row in self._rows(query.order_by(alarm.raised, alarm.entry))]

    def save(self, name: str, time: Instant, document: Document) -> None:
        """Keep one document under a name, in place of the one before."""
        insert = self._insert(tables.documents)
        upsert = insert.on_conflict_do_update(
            index_elements=["name"], set_={"time": insert.excluded.time, "document": insert.excluded.document}
        )
        self._write(upsert, name=name, time=time, document=document)

    def load(self, name: str) -> tuple[Instant, Document] | None:
        found = self._rows(select(tables.documents).where(tables.documents.c.name == name))
        return (found[0]["time"], found[0]["document"]) if found else None

    def _latest_cycle(self, *conditions: ColumnElement[bool]) -> Cycle | None:
        query = select(tables.cycles).where(*conditions).order_by(tables.cycles.c.id.desc()).limit(1)
        found = self._rows(query)
        return Cycle(**found[0]) if found else None

    def _signal_ids(self, connection: Connection, wanted: set[tuple[str, str]]) -> dict[tuple[str, str], int]:
        # Read afresh for each batch: a cached id would outlive a rollback.
        def known() -> dict[tuple[str, str], int]:
            return {(row.asset, row.name): row.id for row in connection.execute(select(tables.signals))}

        ids = known()
        if new := [{"asset": asset, "name": name} for asset, name in sorted(wanted - ids.keys())]:
            connection.execute(self._insert_if_new(tables.signals), new)
            return known()
        return ids

    def _insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """Both databases have ON CONFLICT, but SQLAlchemy offers it only by dialect."""
        return sqlite.insert(table) if self.database.dialect == "sqlite" else postgresql.insert(table)

    def _insert_if_new(self, table: Table) -> Executable:
        return self._insert(table).on_conflict_do_nothing()

    def _write(self, statement: Executable, /, **row: Any) -> None:
        with self.database.transaction(writes=True) as connection:
            connection.execute(statement, row)

    def _rows(self, query: Executable) -> list[dict[str, Any]]:
        with self.database.transaction(writes=False) as connection:
            return [dict(row) for row in connection.execute(query).mappings()]
