import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from ehms.errors import InputError
from ehms.history import database
from ehms.history.database import HistoryError
from ehms.history.store import History

either_way = pytest.mark.parametrize(
    "opener", [lambda location: History.open(location, "mill"), History.read], ids=["open", "read"]
)


def execute(location, script):
    with closing(sqlite3.connect(location)) as connection:
        connection.executescript(script)


def assert_refused_untouched(opener, location, cause):
    before = Path(location).read_bytes()
    with pytest.raises(InputError, match=cause) as refusal:
        opener(location)
    assert location in str(refusal.value)
    assert Path(location).read_bytes() == before


@either_way
def test_a_file_that_is_no_database(opener, location):
    Path(location).write_text("name: flour-mill\n" * 20)
    assert_refused_untouched(opener, location, "not a database")


@either_way
def test_another_programs_database(opener, location):
    execute(
        location, "CREATE TABLE alembic_version (version_num); INSERT INTO alembic_version VALUES ('0001')"
    )
    assert_refused_untouched(opener, location, "another program's")


@either_way
def test_a_newer_releases_database(opener, history, location):
    history.close()
    execute(location, "UPDATE ehms_version SET version_num = '9999'")
    assert_refused_untouched(opener, location, "newer release")


def test_another_sites_database(history, location):
    history.close()
    assert_refused_untouched(lambda place: History.open(place, "bakery"), location, "'mill', not 'bakery'")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("missing/h.db", "folder does not exist"), ("", "is a folder"), ("x" * 300, "too long")],
)
def test_a_path_that_cannot_hold_a_database(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        History.open(str(tmp_path / name), "mill")
    assert str(tmp_path) in str(refusal.value)


def test_an_empty_location_is_not_a_database_in_memory():
    with pytest.raises(InputError, match="location is empty"):
        History.open("", "mill")


@pytest.mark.parametrize(
    "url",
    [
        "postgresql+psycopg://ehms:hunter2@/plant?host={folder}",
        "postgresql+psycopg://ehms@/plant?host={folder}&password=hunter2",
        "postgresql+unknown://ehms:x@hunter2@/plant",
        "postgresql+unknown://ehms:hunter2/plant",
        "{folder}/postgresql:/ehms:hunter2@server/plant",
        "unknown://ehms:hunter2@/plant",
    ],
)
def test_a_bad_url_does_not_show_its_password(url, tmp_path):
    with pytest.raises(InputError) as refusal:
        History.open(url.format(folder=tmp_path), "mill")
    assert "hunter2" not in str(refusal.value)


def test_reading_leaves_no_file(tmp_path, location):
    with pytest.raises(InputError, match="no such file"):
        History.read(location)
    assert list(tmp_path.iterdir()) == []
    Path(location).touch()
    assert_refused_untouched(History.read, location, "is empty")
    History.open(location, "mill").close()
    History.read(location).close()
    assert list(tmp_path.iterdir()) == [Path(location)]


def test_a_path_is_taken_literally(tmp_path):
    path = tmp_path / "é 100%41 #1?.db"
    History.open(str(path), "mill").close()
    assert list(tmp_path.iterdir()) == [path]


def test_a_url_names_the_same_file_as_its_path(history, location):
    history.save("status", 1, {})
    with History.read(f"sqlite:///{location}") as reader:
        assert reader.load("status") == (1, {})


def test_commits_are_durable(location):
    with (
        closing(database.open_for_writing(location, "mill")) as opened,
        opened.transaction(writes=False) as link,
    ):
        assert link.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
        assert link.exec_driver_sql("PRAGMA synchronous").scalar() == 2  # FULL


def test_a_locked_database_fails_and_recovers(location, monkeypatch):
    monkeypatch.setattr(database, "BUSY_TIMEOUT_SECONDS", 0.01)
    with History.open(location, "mill") as history, closing(sqlite3.connect(location)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(HistoryError, match=r"history\.db: database is locked$"):
            history.save("status", 1, {})
        assert history.load("status") is None
        other.rollback()
        history.save("status", 2, {})
        assert history.load("status") == (2, {})


def test_a_full_database_fails_whole_and_recovers(location):
    opened = database.open_for_writing(location, "mill")
    with History(opened) as history:
        with opened.transaction(writes=True) as connection:
            connection.exec_driver_sql("PRAGMA max_page_count = 100").all()
        with pytest.raises(HistoryError, match="is full"), history.transaction():
            history.save("small", 1, {})
            history.save("large", 1, {"text": "x" * 1_000_000})
        assert history.load("small") is None
        history.save("small", 2, {})
        assert history.load("small") == (2, {})


def test_a_commit_that_fails_stores_nothing_and_recovers(location):
    opened = database.open_for_writing(location, "mill")
    with History(opened) as history:
        with pytest.raises(HistoryError, match="FOREIGN KEY"), opened.transaction(writes=True) as connection:
            connection.exec_driver_sql("PRAGMA defer_foreign_keys = ON")
            history.add_cycle(0, [], 99, {}, {}, None, None)
        assert history.count_cycles() == 0


def test_the_number_of_a_deleted_cycle_is_not_reused(history, location):
    revision = history.add_site({})
    first = history.add_cycle(0, [], revision, {}, {}, None, None)
    execute(location, "DELETE FROM cycles")
    assert history.add_cycle(0, [], revision, {}, {}, None, None) > first


WRITER = """
import sys
from ehms.history.store import History

history = History.open(sys.argv[1], "mill")
while True:
    with history.transaction():
        number = history.add_cycle(0, [], history.add_site({}), {}, {}, None, None)
        print(number, flush=True)
        input()
        history.save("checkpoint", 0, {"cycle": number})
"""


def test_reading_beside_a_writing_process_that_is_then_killed(location):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", WRITER, location], **pipes) as writer:

        def let_it_commit():
            writer.stdin.write(b"\n")
            return int(writer.stdout.readline())

        try:
            assert int(writer.stdout.readline()) == 1
            with History.read(location) as reader:
                assert reader.count_cycles() == 0
                assert let_it_commit() == 2
                with reader.transaction():
                    assert reader.count_cycles() == 1
                    assert let_it_commit() == 3
                    assert reader.load("checkpoint") == (0, {"cycle": 1})  # one view throughout
        finally:
            writer.kill()
    with History.open(location, "mill") as restarted:
        assert (restarted.count_cycles(), restarted.load("checkpoint")) == (2, (0, {"cycle": 2}))
