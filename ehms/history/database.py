"""Opening the database, migrating it, and its transactions."""

import fcntl
import json
import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import sleep
from typing import IO, cast

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import (
    URL,
    Connection,
    Engine,
    StaticPool,
    create_engine,
    event,
    func,
    inspect,
    make_url,
    select,
    text,
)
from sqlalchemy.exc import ArgumentError, SQLAlchemyError, StatementError

from ehms.errors import InputError, NoResultError
from ehms.history import tables
from ehms.history.integrity import RESTORE, is_damage
from ehms.resources import MIGRATIONS

BUSY_TIMEOUT_SECONDS = 2.0
# With these, an unreachable PostgreSQL server blocks the control loop for a few seconds at most.
_TIMEOUTS = {"connect_timeout": 3, "tcp_user_timeout": 5000, "keepalives_idle": 2, "keepalives_interval": 1}
_ADVISORY_LOCK = int.from_bytes(b"ehms")

# SQLAlchemy does not wrap the errors of statements that we give to the driver directly.
# A damaged file can also give text that is no UTF-8, or no JSON.
_FAILURES = (SQLAlchemyError, sqlite3.Error, UnicodeDecodeError, json.JSONDecodeError)


class HistoryError(NoResultError):
    """The database failed after it was opened. Nothing of the failed transaction was stored."""


class Database:
    """An open database in the current format. One thread uses it at a time."""

    def __init__(self, engine: Engine, place: str, site_name: str) -> None:
        self.site_name = site_name
        self.dialect = engine.dialect.name
        self._engine = engine
        self._place = place
        self._current: Connection | None = None
        self._spoiled = False
        self._closed = False
        self._claim: IO[str] | Connection | None = None

    def claim(self) -> None:
        """Takes the lock that admits one writing service. It is released even if the process crashes."""
        taken = NoResultError(
            f"{self._place}: another copy of the service runs for this site; this one stops"
        )
        if self.dialect == "postgresql":
            try:
                if isinstance(self._claim, Connection):
                    self._claim.invalidate()  # after an outage, the server no longer holds our lock
                self._claim = link = self._engine.connect().execution_options(isolation_level="AUTOCOMMIT")
                for _ in range(10):  # the server takes a moment to see that a holder has gone
                    if link.scalar(select(func.pg_try_advisory_lock(_ADVISORY_LOCK))):
                        return
                    sleep(0.1)
                raise taken
            except _FAILURES as error:
                raise HistoryError(f"{self._place}: {_cause(error, self._engine.url)}") from None
        elif self._claim is None and self._path:
            self._claim = Path(f"{self._path}.lock").open("a")  # noqa: SIM115 (held until `close`)
            for _ in range(10):  # `is_claimed` holds the lock for a moment
                with suppress(BlockingIOError):
                    fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                sleep(0.02)
            raise taken

    def has_lost_claim(self) -> bool:
        """PostgreSQL drops the lock when it restarts, which may fall between two writes."""
        if not isinstance(self._claim, Connection):
            return False
        try:
            self._claim.scalar(select(1))
        except _FAILURES:
            return True
        return False

    def is_claimed(self) -> bool | None:
        """Whether a service holds the lock of `claim`. None if this user may not find out."""
        if self.dialect == "postgresql":
            held = text(
                "SELECT count(*) FROM pg_locks JOIN pg_database ON pg_database.oid = database "
                "WHERE locktype = 'advisory' AND granted AND datname = current_database() "
                f"AND classid = 0 AND objid = {_ADVISORY_LOCK}"
            )
            with self.transaction(writes=False) as connection:
                return bool(connection.scalar(held))
        try:
            with Path(f"{self._path}.lock").open() as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError as error:
            return False if isinstance(error, FileNotFoundError) else None
        return False

    @property
    def is_in_memory(self) -> bool:
        return self.dialect == "sqlite" and not self._path

    @property
    def file(self) -> Path | None:
        """The SQLite file, unless the database is a server's or in memory."""
        return Path(self._path) if self.dialect == "sqlite" and self._path else None

    @property
    def _path(self) -> str:
        with self._engine.connect() as connection:
            return str(_pragma(connection, "database_list")[0][2])

    def close(self) -> None:
        self._closed = True
        if isinstance(self._claim, Connection):
            self._claim.invalidate()
        if self._claim:
            self._claim.close()
        self._engine.dispose()

    def image(self) -> bytes:
        """The whole content of an in-memory SQLite database, as bytes."""
        with self._engine.connect() as connection:
            return cast(sqlite3.Connection, connection.connection.driver_connection).serialize()

    def load_image(self, image: bytes) -> None:
        with self._engine.connect() as connection:
            cast(sqlite3.Connection, connection.connection.driver_connection).deserialize(image)

    @contextmanager
    def transaction(self, *, writes: bool) -> Iterator[Connection]:
        """Begin a transaction, or join the one that is open."""
        if self._closed:
            raise HistoryError(f"{self._place}: it was closed")
        try:
            with self._join(self._current) if self._current else self._begin(writes) as connection:
                yield connection
        except _FAILURES as error:
            raise HistoryError(f"{self._place}: {_cause(error, self._engine.url)}") from error

    @contextmanager
    def _begin(self, writes: bool) -> Iterator[Connection]:
        with self._engine.connect() as connection, connection.execution_options(writes=writes).begin():
            self._current = connection
            try:
                yield connection
                self._refuse_if_spoiled()
            finally:
                self._current, self._spoiled = None, False

    @contextmanager
    def _join(self, connection: Connection) -> Iterator[Connection]:
        self._refuse_if_spoiled()
        try:
            yield connection
        except BaseException:
            # The database may have rolled back by itself. Going on would commit half of the group.
            self._spoiled = True
            raise

    def _refuse_if_spoiled(self) -> None:
        if self._spoiled:
            raise HistoryError(f"{self._place}: an earlier call in this transaction failed")


def open_for_writing(location: str, site_name: str) -> Database:
    with _opening(location, read_only=False) as (engine, place):
        # Look first: a database that is refused must be left as it was.
        with engine.connect() as connection:
            revision = _revision(connection, place)
            owner = _owner(connection) if revision else None
        _require_site(owner, site_name, place)
        with engine.connect() as connection:
            _pragma(connection, "journal_mode = WAL")
            if revision != _scripts().get_current_head() or owner is None:
                with migrating(connection):
                    command.upgrade(alembic_config(connection), "head")
                    owner = _owner(connection)  # another process may have been first
                    _require_site(owner, site_name, place)
                    if owner is None:
                        connection.execute(tables.owner.insert().values(site_name=site_name))
        return Database(engine, place, site_name)


def open_for_reading(location: str) -> Database:
    with _opening(location, read_only=True) as (engine, place), engine.connect() as connection:
        revision = _revision(connection, place)
        owner = _owner(connection) if revision else None
        if owner is None:
            raise InputError(f"{place}: it is empty; `ehms run` fills it")
        if revision != _scripts().get_current_head():
            # Migrating here could pull the tables from under an older service that still runs.
            raise InputError(f"{place}: an older release wrote it; start `ehms run` once to upgrade it")
        return Database(engine, place, owner)


def alembic_config(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    return config


@contextmanager
def migrating(connection: Connection) -> Iterator[None]:
    """One transaction for a change of format, so that a failed migration leaves the old one whole."""
    # SQLite alters a table by copying and dropping it, which foreign keys would forbid.
    _pragma(connection, "foreign_keys = OFF")
    try:
        with connection.execution_options(writes=True).begin():
            yield
            if broken := _pragma(connection, "foreign_key_check"):
                raise sqlite3.IntegrityError(f"migrating would leave broken references in '{broken[0][0]}'")
    finally:
        _pragma(connection, "foreign_keys = ON")


@contextmanager
def _opening(location: str, *, read_only: bool) -> Iterator[tuple[Engine, str]]:
    url, place = _locate(location)
    try:
        if url.get_backend_name() == "sqlite":
            engine = _sqlite_engine(url, place, read_only)
        else:
            reader = {"postgresql_readonly": True, "isolation_level": "REPEATABLE READ"}
            engine = create_engine(
                url.set(drivername="postgresql+psycopg"),
                pool_pre_ping=True,
                execution_options=reader if read_only else {},
                connect_args={**_TIMEOUTS, "options": f"-c lock_timeout={BUSY_TIMEOUT_SECONDS:.0f}s"},
            )
    except (ImportError, ArgumentError) as error:
        raise InputError(
            f"{place}: its driver cannot be loaded: {_cause(error, url)}; install ehms[postgresql]"
        ) from None
    try:
        yield engine, place
    except BaseException as error:
        engine.dispose()
        if isinstance(error, _FAILURES):
            raise InputError(f"{place}: {_cause(error, url)}") from None
        raise


def _locate(location: str) -> tuple[URL, str]:
    """The URL, and how to name it in a message without its password."""
    if not location.strip():
        raise InputError("history: the location is empty; give a file path or a database URL")
    if "://" not in location:
        shown = re.sub(r":[^/].*@", ":***@", location)  # it may be a mistyped URL
        return URL.create("sqlite", database=location), f"history {shown}"
    malformed = InputError(
        "history: the URL is not of the form postgresql+psycopg://user:password@host:port/database; "
        "write an @ in the password as %40"
    )
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        raise malformed from None
    if url.password is not None and "@" in f"{url.host}{url.database}":  # the password has a bare @
        raise malformed
    place = f"history {url.set(query={}).render_as_string(hide_password=True)}"
    if url.get_backend_name() not in ("sqlite", "postgresql"):
        raise InputError(f"{place}: only sqlite and postgresql are supported")
    if url.get_backend_name() == "sqlite" and (url.host or url.query):
        raise InputError(f"{place}: write it as sqlite:///path, without a host or options")
    return url, place


def _sqlite_engine(url: URL, place: str, read_only: bool) -> Engine:
    target = ":memory:"
    if url.database and url.database != target:
        try:
            path = Path(url.database).expanduser().absolute()
            if path.is_dir():
                raise InputError(f"{place}: it is a folder; name a file in it")
            if read_only and not path.exists():
                raise InputError(f"{place}: there is no such file; `ehms run` creates it")
            if not path.parent.is_dir():
                raise InputError(f"{place}: its folder does not exist")
        except OSError as error:
            raise InputError(f"{place}: {error.strerror}") from None
        # A reader uses rw, which never creates the file; ro would leave -wal and -shm files behind.
        target = f"{path.as_uri()}?mode={'rw' if read_only else 'rwc'}"

    def connect() -> sqlite3.Connection:
        try:
            return connect_with()
        except sqlite3.OperationalError as error:
            if not read_only or not error.sqlite_errorname.startswith("SQLITE_IOERR_SHM"):
                raise
        # A full disk has no space for the index that connections share. One that is alone needs none.
        return connect_with("locking_mode = EXCLUSIVE")

    def connect_with(*settings: str) -> sqlite3.Connection:
        # The driver's own BEGIN leaves out DDL and reads, so it is turned off and we send ours.
        driver = sqlite3.connect(
            target, uri=True, timeout=BUSY_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            # Some builds of SQLite overwrite each page that they free, which doubles the cost of pruning.
            always = ("foreign_keys = ON", "synchronous = FULL", "secure_delete = FAST")
            for setting in (*settings, *always, f"query_only = {read_only}"):
                driver.execute(f"PRAGMA {setting}")
        except sqlite3.Error:
            driver.close()
            raise
        return driver

    engine = create_engine("sqlite://", creator=connect, poolclass=StaticPool)

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # A writer locks at the start. If it read first, SQLite would fail instead of waiting for the lock.
        writes = connection.get_execution_options().get("writes") and not read_only
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")

    return engine


def _pragma(connection: Connection, statement: str) -> list[tuple[object, ...]]:
    """Runs a PRAGMA past SQLAlchemy, because SQLite ignores or refuses some inside a transaction."""
    driver = connection.connection.driver_connection
    return driver.execute(f"PRAGMA {statement}").fetchall() if isinstance(driver, sqlite3.Connection) else []


def _scripts() -> ScriptDirectory:
    return ScriptDirectory.from_config(alembic_config())


def _revision(connection: Connection, place: str) -> str | None:
    """The stored format, or None for an empty database. Any other database is refused."""
    context = MigrationContext.configure(connection, opts={"version_table": tables.VERSION_TABLE})
    revision = context.get_current_revision()
    if revision is None:
        if foreign := sorted(set(inspect(connection).get_table_names()) - {tables.VERSION_TABLE}):
            raise InputError(f"{place}: it is another program's database, with a table '{foreign[0]}'")
    elif revision not in {script.revision for script in _scripts().walk_revisions()}:
        raise InputError(f"{place}: a newer release wrote it (format {revision}); upgrade ehms")
    return revision


def _owner(connection: Connection) -> str | None:
    name: str | None = connection.scalar(select(tables.owner.c.site_name))
    return name


def _require_site(owner: str | None, site_name: str, place: str) -> None:
    if owner not in (None, site_name):
        raise InputError(f"{place}: it belongs to the site '{owner}', not '{site_name}'; give each its own")


def _cause(error: BaseException, url: URL) -> str:
    """The driver's own first line, without the SQL and its parameters."""
    root = error.orig if isinstance(error, StatementError) and error.orig else error
    if is_damage(root) and getattr(root, "sqlite_errorcode", None) != sqlite3.SQLITE_NOTADB:
        return f"it is damaged (malformed content); {RESTORE}"
    cause = str(root).strip().partition("\n")[0] or type(root).__name__
    return cause.replace(url.password, "***") if url.password else cause
