import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import create_engine

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.history import database, tables
from ehms.history.store import Alarm, Cycle, History

FORMATS = Path(__file__).parent / "formats"
T = 1782907200.25


def restore(dump, location):
    with closing(sqlite3.connect(location)) as connection:
        connection.executescript(dump.read_text(encoding="utf-8"))


def dumped(location):
    with closing(sqlite3.connect(location)) as connection:
        return list(connection.iterdump())


@pytest.fixture
def migrations(tmp_path, monkeypatch):
    """A copy to which a test may add the next release's revision."""
    copy = shutil.copytree(database.MIGRATIONS, tmp_path / "migrations")
    monkeypatch.setattr(database, "MIGRATIONS", copy)
    return copy


def add_revision(migrations, *statements):
    head = ScriptDirectory(migrations).get_current_head()
    lines = [
        "import sqlalchemy as sa",
        "from alembic import op",
        f"revision, down_revision = 'next', {head!r}",
    ]
    lines += ["def upgrade():", *(f"    {statement}" for statement in statements)]
    (migrations / "versions" / "next.py").write_text("\n".join(lines))


def test_the_migrations_build_the_tables(either_location):
    with (
        closing(database.open_for_writing(either_location, "mill")) as opened,
        opened.transaction(writes=False) as link,
    ):
        context = MigrationContext.configure(link, opts={"version_table": tables.VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []


def test_every_format_has_a_dump():
    revisions = {script.revision for script in ScriptDirectory(database.MIGRATIONS).walk_revisions()}
    assert {dump.stem for dump in FORMATS.glob("*.sql")} == revisions


@pytest.mark.parametrize("dump", sorted(FORMATS.glob("*.sql")), ids=lambda dump: dump.stem)
def test_every_format_opens_whole(dump, location):
    restore(dump, location)
    with History.open(location, "moulin-é") as history:
        site = {"version": 1, "name": "moulin-é"}
        assert (history.site(1), history.add_site(site)) == (site, 1)
        assert history.site(2) == {**site, "timezone": "Europe/Paris"}
        assert history.telemetry("grid", "power", 0, math.inf) == [(T, 0.1 + 0.2), (T + 3, 410.5)]
        assert history.telemetry("séchoir", "on", 0, math.inf) == [(T, 1)]
        planned = Cycle(1, T, ["start"], 1, {"peak": 900.0}, {"gap": 0.001}, {"bound": -math.inf}, None)
        assert history.last_planned_cycle() == planned
        assert history.last_cycle() == Cycle(2, T + 900, ["step", "limit"], 2, {}, {}, None, "solver crashed")
        assert history.count_cycles() == 2
        assert history.setpoints(0, math.inf) == [
            {
                "id": "1-a",
                "time": T,
                "asset": "séchoir",
                "plan": 1,
                "valid_from": T,
                "valid_until": T + 900,
                "values": {"on": True},
            }
        ]
        assert history.acks(0, math.inf) == [
            {"time": T + 1, "asset": "séchoir", "setpoint_id": "1-a", "accepted": False, "reason": "local\0"}
        ]
        assert history.limits(0) == [Limit("replaced", T, T + 3600, 250.5)]
        assert history.prices(0).intervals() == [(T, T + 900, -0.01), (T + 900, T + 3600, 0.03)]
        assert history.open_alarms() == [Alarm("solver", "crashed again", T + 900)]
        assert history.load("checkpoint") == (T + 900, {"made": {"flour": 12.5}})
        # Alembic does not compare AUTOINCREMENT or the condition of an index. Cycle 3 was deleted.
        assert history.add_cycle(T, [], 1, {}, {}, None, None) == 4
        history.clear_alarm(T, "solver")
        for message in ("first", "repeat"):
            history.raise_alarm(T, "solver", message)
        assert history.open_alarms() == [Alarm("solver", "first", T)]


def test_a_next_revision_may_rebuild_a_table_that_others_refer_to(migrations, location):
    restore(FORMATS / "0001.sql", location)
    add_revision(
        migrations,
        "with op.batch_alter_table('sites', recreate='always') as t: t.add_column(sa.Column('x', sa.Text))",
    )
    with pytest.raises(InputError, match="older release"):
        History.read(location)
    History.open(location, "moulin-é").close()
    with History.read(location) as history:
        assert history.site(history.cycle(1).site_revision)["name"] == "moulin-é"


@pytest.mark.parametrize(
    ("statement", "cause"),
    [("DROP TABLE absent", "no such table"), ("DELETE FROM sites", "broken references")],
)
def test_a_failed_migration_changes_nothing(migrations, location, statement, cause):
    restore(FORMATS / "0001.sql", location)
    before = dumped(location)
    add_revision(migrations, "op.drop_table('acks')", f"op.execute({statement!r})")
    with pytest.raises(InputError, match=cause):
        History.open(location, "moulin-é")
    assert dumped(location) == before


def test_a_developer_can_autogenerate_the_next_revision(migrations, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = Config(migrations / "alembic.ini")
    command.upgrade(config, "head")
    with closing(sqlite3.connect("scratch.db")) as connection:
        connection.execute("ALTER TABLE cycles DROP COLUMN plan")  # as if it were new in tables.py
    draft = command.revision(config, "Add plans", autogenerate=True, rev_id="next")
    assert "add_column(sa.Column('plan', sa.Text()" in Path(draft.path).read_text()
    command.upgrade(config, "head")
    command.check(config)


def test_the_second_format_keeps_its_notices(location):
    restore(FORMATS / "0002.sql", location)
    with History.open(location, "moulin-é") as history:
        assert history.notices(0, 2e9) == [
            {"time": 1780272000.0, "topic": "reserve/call", "body": {"id": "c1", "kw": 30.5}}
        ]


def test_the_third_format_keeps_its_summaries_and_overrides(location):
    restore(FORMATS / "0003.sql", location)
    with History.open(location, "moulin-é") as history:
        assert history.summaries("grid", "power", 0, 2e9) == [(1780272000.0, 900.0, 410.5)]
        assert [(row["source"], row["body"]["by"]) for row in history.overrides(0)] == [
            ("mqtt", "shift lead")
        ]


def test_the_first_format_migrates_on_postgresql(postgres_url):
    engine = create_engine(postgres_url)
    with engine.begin() as connection:
        command.upgrade(database.alembic_config(connection), "0001")
        connection.execute(
            tables.limits.insert().values(time=T, limit_id="a", starts=T, ends=T + 1, limit_kw=5)
        )
    engine.dispose()
    with History.open(postgres_url, "mill") as history:
        assert (history.limits(0), history.overrides(0)) == ([Limit("a", T, T + 1, 5)], [])
