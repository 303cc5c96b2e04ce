"""Alembic's entry point: run by ehms when it opens a history, and by developers to draft a revision."""

from typing import Any, Literal

from alembic import context
from sqlalchemy import Connection, TypeDecorator, create_engine

from ehms.history import tables
from ehms.history.database import migrating


def render_item(kind: str, item: Any, autogen_context: object) -> str | Literal[False]:
    """Name the stored type, so that a revision never depends on code that may change."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl_instance!r}"
    return False


def run(connection: Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=tables.metadata,
        version_table=tables.VERSION_TABLE,
        transactional_ddl=True,
        render_as_batch=True,
        render_item=render_item,
    )
    context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with (
        create_engine(context.config.get_main_option("sqlalchemy.url", "")).connect() as scratch,
        migrating(scratch),
    ):
        run(scratch)
