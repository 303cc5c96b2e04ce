"""The tables. A change here needs a migration: see docs/history.md."""

import json
import re
from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    UniqueConstraint,
    text,
)

# Not Alembic's default name, so that another program's database is never taken for ours.
VERSION_TABLE = "ehms_version"


def to_json(document: Any) -> str:
    _require_text_keys(document)
    return json.dumps(document, separators=(",", ":"))


def _require_text_keys(node: Any) -> None:
    if isinstance(node, dict):
        for key, child in node.items():
            if not isinstance(key, str):
                raise TypeError(f"the key {key!r} is not text, and would read back changed")
            _require_text_keys(child)
    elif isinstance(node, list | tuple):
        for child in node:
            _require_text_keys(child)


class Document(TypeDecorator[Any]):
    """JSON kept as text: PostgreSQL's own JSON types refuse infinity, and JSONB reorders keys."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else to_json(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else json.loads(value)


class AnyText(TypeDecorator[str]):
    """Text from outside. Databases refuse NUL and lone surrogates, so such text is kept as a JSON string."""

    impl = Text
    cache_ok = True
    _NEEDS_QUOTING = re.compile(r'^"|[\x00\ud800-\udfff]')

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return json.dumps(value) if value and self._NEEDS_QUOTING.search(value) else value

    def process_result_value(self, value: str | None, dialect: Dialect) -> str | None:
        return json.loads(value) if value and value.startswith('"') else value


# SQLite can only alter a constraint that has a name.
metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)

owner = Table("owner", metadata, Column("site_name", AnyText, primary_key=True))

sites = Table(
    "sites",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("document", Document, nullable=False),
)

signals = Table(
    "signals",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("asset", AnyText, nullable=False),
    Column("name", AnyText, nullable=False),
    UniqueConstraint("asset", "name"),
)

telemetry = Table(
    "telemetry",
    metadata,
    Column("signal_id", Integer, ForeignKey("signals.id"), primary_key=True),
    Column("time", Double, primary_key=True),
    Column("value", Double),
    Column("good", Boolean, nullable=False),
    sqlite_with_rowid=False,  # the key is the table, so a sample is stored once
)

summaries = Table(
    "summaries",
    metadata,
    Column("signal_id", Integer, ForeignKey("signals.id"), primary_key=True),
    Column("time", Double, primary_key=True),
    Column("seconds", Double, nullable=False),
    Column("mean", Double, nullable=False),
    Column("low", Double, nullable=False),
    Column("high", Double, nullable=False),
    sqlite_with_rowid=False,
)

overrides = Table(
    "overrides",
    metadata,
    Column("entry", Integer, primary_key=True),
    Column("time", Double, nullable=False),
    Column("source", AnyText, nullable=False),
    Column("body", Document, nullable=False),
)

cycles = Table(
    "cycles",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("time", Double, nullable=False, index=True),
    Column("reasons", Document, nullable=False),
    Column("site_revision", Integer, ForeignKey("sites.id"), nullable=False),
    Column("snapshot", Document, nullable=False),
    Column("options", Document, nullable=False),
    Column("plan", Document),
    Column("error", AnyText),
    sqlite_autoincrement=True,  # the plant has seen these numbers: never reuse one, even if deleted
)

setpoints = Table(
    "setpoints",
    metadata,
    Column("id", AnyText, primary_key=True),
    Column("time", Double, nullable=False, index=True),
    Column("asset", AnyText, nullable=False),
    Column("plan", Integer, nullable=False),
    Column("valid_from", Double, nullable=False),
    Column("valid_until", Double, nullable=False),
    Column("values", Document, nullable=False),
)

notices = Table(
    "notices",
    metadata,
    Column("entry", Integer, primary_key=True),
    Column("time", Double, nullable=False, index=True),
    Column("topic", AnyText, nullable=False),
    Column("body", Document, nullable=False),
)

acks = Table(
    "acks",
    metadata,
    Column("entry", Integer, primary_key=True),
    Column("time", Double, nullable=False, index=True),
    Column("asset", AnyText, nullable=False),
    Column("setpoint_id", AnyText, nullable=False),
    Column("accepted", Boolean, nullable=False),
    Column("reason", AnyText),
    UniqueConstraint("setpoint_id", "accepted"),
)

limits = Table(
    "limits",
    metadata,
    Column("entry", Integer, primary_key=True),
    Column("time", Double, nullable=False),
    Column("limit_id", AnyText, nullable=False, index=True),
    # These three are NULL in a withdrawal.
    Column("starts", Double),
    Column("ends", Double, index=True),
    Column("limit_kw", Double),
)

price_arrivals = Table(
    "price_arrivals",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("time", Double, nullable=False),
)

prices = Table(
    "prices",
    metadata,
    Column("arrival_id", Integer, ForeignKey("price_arrivals.id"), primary_key=True),
    Column("starts", Double, primary_key=True),
    Column("ends", Double, nullable=False, index=True),
    Column("per_kwh", Double, nullable=False),
)

alarms = Table(
    "alarms",
    metadata,
    Column("entry", Integer, primary_key=True),
    Column("key", AnyText, nullable=False),
    Column("message", AnyText, nullable=False),
    Column("raised", Double, nullable=False),
    Column("cleared", Double),
    Index(
        "ix_alarms_open",
        "key",
        unique=True,
        sqlite_where=text("cleared IS NULL"),
        postgresql_where=text("cleared IS NULL"),
    ),
)

documents = Table(
    "documents",
    metadata,
    Column("name", AnyText, primary_key=True),
    Column("time", Double, nullable=False),
    Column("document", Document, nullable=False),
)
