"""The scheduled backup's child process, and what it leaves in the folder."""

import os
import signal

import pytest

from ehms.errors import InputError
from ehms.history.store import History
from ehms.series.clock import DAY, HOUR
from ehms.service import backup
from ehms.service.backup import Backups, back_up_and_rotate
from tests.brokers import wait_until
from tests.control.mills import MILL, RISING, hour
from tests.loop import IdealLoop, loop_site


def site_with(database, folder):
    return loop_site(
        MILL, f"history={{database: '{database}', backup: {{keep: 2}}}}", prices=RISING, folder=folder
    )


def await_end(backups, site):
    def ended():
        backups.tend(site)
        return backups._child is None

    wait_until(ended, 300)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("server", [False, True], ids=["sqlite", "postgresql"])
def test_a_backup_beside_the_running_loop_is_a_history_and_clears_the_alarm(server, request, tmp_path):
    site = site_with(request.getfixturevalue("postgres_url") if server else "ehms.db", tmp_path)
    loop, backups = IdealLoop(site, database=site.database).run(2 * HOUR), Backups("the backup failed")
    backups.start(site, hour(3))
    assert loop.run(HOUR).alarms() == {}
    await_end(backups, site)
    assert (backups.fault, names(tmp_path / "backups")) == (None, ["tiny-20260601T030000Z.db"])
    with History.read(str(tmp_path / "backups/tiny-20260601T030000Z.db")) as copy:
        assert copy.cycle(2) == loop.history.cycle(2)
    loop.history.close()


@pytest.fixture
def database(tmp_path):
    IdealLoop(loop_site(MILL, prices=RISING), database=tmp_path / "ehms.db").run(HOUR).history.close()
    (tmp_path / "backups").mkdir()
    return tmp_path / "ehms.db"


def test_only_the_sites_oldest_copies_and_drafts_are_removed(database, tmp_path):
    folder = tmp_path / "backups"
    foreign = ["notes.txt", "tiny-2-20260501T030000Z.db", "tiny-by-hand.db"]
    old = ["tiny-20260501T030000Z.db", "tiny-20260502T030000Z.db.partial", "tiny-20260503T030000Z.db"]
    for name in foreign + old:
        (folder / name).touch()
    for _ in range(2):
        back_up_and_rotate(str(database), folder / "tiny-20260601T030000Z.db", keep=2)
        assert names(folder) == sorted([*foreign, old[-1], "tiny-20260601T030000Z.db"])


def test_the_new_copy_stays_even_if_the_others_are_dated_later(database, tmp_path):
    (tmp_path / "backups/tiny-20990101T030000Z.db").touch()
    back_up_and_rotate(str(database), tmp_path / "backups/tiny-20260601T030000Z.db", keep=1)
    assert names(tmp_path / "backups") == ["tiny-20260601T030000Z.db"]


def test_a_damaged_history_is_a_fault_and_replaces_no_old_copy(database, tmp_path):
    with History.open(str(database), "tiny") as history:
        history.add_telemetry([("grid", "power", hour(2) + second, 1, True) for second in range(5000)])
    with database.open("r+b") as file:
        file.seek(-3 * 4096, os.SEEK_END)
        file.write(b"x" * 2 * 4096)
    old = ["tiny-20260501T030000Z.db", "tiny-20260502T030000Z.db"]
    for name in old:
        (tmp_path / "backups" / name).touch()
    site, backups = site_with(database, tmp_path), Backups()
    backups.start(site, hour(3))
    await_end(backups, site)
    assert "damaged" in backups.fault
    assert names(tmp_path / "backups") == old
    backups.tend(loop_site(MILL))  # a site file that asks for no backup
    assert backups.fault is None


def test_a_backup_that_hangs_is_not_started_twice_and_is_killed(database, tmp_path, monkeypatch):
    site, backups = site_with(database, tmp_path), Backups()
    backups.start(site, hour(3))
    child = backups._child
    child.send_signal(signal.SIGSTOP)
    backups.start(site, hour(3) + DAY)
    backups.tend(site)
    assert (backups._child, backups.fault) == (child, None)
    monkeypatch.setattr(backup, "_TIME_LIMIT", 0)
    await_end(backups, site)
    assert child.returncode == -signal.SIGKILL and "the backup failed" in backups.fault


@pytest.mark.parametrize(
    ("written", "cause"), [("at: noon", "not a time of day"), ("keep: 0", "backup.keep")]
)
def test_a_bad_setting_is_refused(written, cause):
    with pytest.raises(InputError, match=cause):
        loop_site(MILL, f"history.backup={{{written}}}")
