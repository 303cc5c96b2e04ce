"""Reads a whole SQLite history to find damage. As a program, it prints what is wrong with a file."""

import json
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from ehms.history import tables

RESTORE = "restore a backup, as docs/operations.md describes"
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class DamagedValueError(sqlite3.DatabaseError):
    """The file's structure is sound, but a value in it is not what was stored."""


def is_damage(error: BaseException) -> bool:
    if isinstance(error, DamagedValueError | UnicodeError | json.JSONDecodeError):
        return True
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in _DAMAGE_CODES or str(error).startswith("Could not decode")


def find_damage(connection: sqlite3.Connection) -> str | None:
    """SQLite checks its pages and indexes. It cannot see damage within a long text, so each is parsed."""
    try:
        (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            return str(verdict).splitlines()[-1]
        for table in tables.metadata.sorted_tables:
            for column in (column for column in table.c if isinstance(column.type, tables.Document)):
                for (text,) in connection.execute(f'SELECT "{column.name}" FROM "{table.name}"'):
                    if text is not None:
                        json.loads(text)
    except (sqlite3.Error, ValueError) as error:
        if not is_damage(error):
            raise
        return "a page or a stored document cannot be read"
    return None


def main() -> None:
    os.nice(19)
    try:
        with closing(sqlite3.connect(f"{Path(sys.argv[1]).as_uri()}?mode=ro", uri=True)) as connection:
            print(find_damage(connection) or "")
    except sqlite3.Error as error:  # as when it is locked, which says nothing about damage
        sys.exit(f"the history could not be checked: {error}")
