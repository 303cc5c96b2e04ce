"""The commands that work on the history, while a series, the disk, the file or the service fails."""

import json
import resource
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing

import pytest
from typer.testing import CliRunner

from ehms.cli import app
from ehms.errors import InputError, NoResultError
from ehms.history.integrity import find_damage
from ehms.history.store import History
from ehms.series.clock import HOUR
from ehms.service import local_socket
from ehms.service.integrity import IntegrityChecks
from tests.brokers import wait_until
from tests.control.mills import MILL, RISING, hour
from tests.loop import IdealLoop, loop_site
from tests.service.processes import TIMEOUT

SITE = """
name: tiny
timezone: UTC
tariff: {currency: EUR, energy: {file: gone.csv, unit: EUR/kWh}}
background: {lights: {power: {url: "http://127.0.0.1/{token}", token: {file: gone}, unit: kW}}}
"""


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def state(*arguments):
    return json.loads(run("status", "--json", *arguments).stdout)["state"]


@pytest.fixture
def loop(tmp_path):
    loop = IdealLoop(loop_site(MILL, prices=RISING), database=tmp_path / "ehms.db").run(2 * HOUR)
    yield loop
    loop.history.close()


def damage(loop):
    """Overwrites a page of old samples, which the service would not read again."""
    loop.history.add_telemetry([("old", "power", second, 1234.5678, True) for second in range(5000)])
    with closing(sqlite3.connect(loop.database)) as other:
        other.execute("pragma wal_checkpoint(truncate)")
    with loop.history.database.file.open("r+b") as file:
        file.seek(-5 * 4096, 2)
        file.write(b"x" * 4096)


def test_no_command_reads_a_series(loop, tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    assert run("override", tmp_path, "shadow", "--for=1h").exit_code == 0
    assert "tiny" in run("status", tmp_path).stdout
    assert run("backup", tmp_path / "copy.db", tmp_path).exit_code == 0
    assert run("export", tmp_path, "-o", tmp_path / "out").exit_code == 0


def test_a_service_that_has_died_is_not_running(tmp_path, postgres_url):
    for location in (str(tmp_path / "h.db"), postgres_url):
        with History.open(location, "tiny") as history:
            history.claim()
            history.save("status", 4e9, {"state": "running", "mode": "control"})
            assert state("--history", location) == "running"
        wait_until(lambda location=location: state("--history", location) == "not running", 10)


def test_the_socket_is_private_and_may_lie_deep(tmp_path):
    path = tmp_path / ("deep" * 30) / "h.sock"
    path.parent.mkdir()

    def answer(request):
        if not request:
            raise InputError("it is empty")
        return request

    with local_socket.listening(path, answer):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        assert local_socket.ask([path], {"a": 1}) == {"a": 1}
        with pytest.raises(InputError, match="it is empty"):
            local_socket.ask([path], {})
    assert local_socket.ask([path], {"a": 1}) is None


def test_damage_within_a_long_document_is_found(tmp_path):
    with History.open(str(path := tmp_path / "h.db"), "tiny") as history:
        history.save("long", 0, {"text": "a" * 20_000 + "MARK" + "a" * 20_000})
    path.write_bytes(path.read_bytes().replace(b"MARK", bytes(4)))
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("pragma integrity_check").fetchone() == ("ok",)
        assert find_damage(connection)


def test_damage_is_found_refused_and_mended_as_the_manual_says(loop, tmp_path):
    database, backup, aside = tmp_path / "ehms.db", tmp_path / "backup.db", tmp_path / "aside"
    run("backup", backup, "--history", database)
    damage(loop)
    checks = IntegrityChecks(database)
    wait_until(lambda: checks.tend() or checks.fault, TIMEOUT)
    assert "is damaged" in checks.fault
    for command in (["backup", tmp_path / "bad.db"], ["export", "-o", tmp_path / "out"]):
        with pytest.raises(NoResultError, match=r"damaged.*restore a backup"):
            run(*command, "--history", database)
    assert [*tmp_path.glob("bad.db*"), *tmp_path.glob("out/*")] == []

    loop.controller.stop()
    loop.history.close()
    aside.mkdir()
    for path in [database, *tmp_path.glob("ehms.db-*")]:
        path.rename(aside / path.name)
    run("backup", database, "--history", backup)
    loop.kill()
    assert loop.run(HOUR).alarms() == {}
    assert (loop.cycles()[0].time, loop.cycles()[-1].time) == (hour(0), hour(2))


@pytest.mark.slow
def test_the_plant_is_handed_back_though_no_file_can_be_written(works):
    service = works.running()
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (0, 0))
    works.await_alarm("history")
    works.file.write_text(works.file.read_text().replace("10 kWh/t", "10 apples"))
    assert "a restart may lose it" in run("override", works.folder, "shadow", "--for=1h").stderr
    wait_until(lambda: works.said("status")[-1]["mode"] == "shadow", TIMEOUT)
    report = json.loads(run("status", works.folder, "--json").stdout)
    assert report["state"] == "running" and "history" in [alarm["key"] for alarm in report["alarms"]]
    service.kill()
    service.wait()
    assert state(works.folder) == "not running"


@pytest.mark.slow
def test_a_history_at_rest_is_read_though_no_file_can_be_written(loop):
    loop.history.close()
    done = subprocess.run(
        [sys.executable, "-B", "-m", "ehms", "status", "--history", loop.database],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)),
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    assert (done.stderr, done.stdout[:17]) == ("", "tiny: not running")


@pytest.mark.parametrize("flags", [[], ["--for=1h", "--until=2030-01-01T00:00"]])
def test_an_override_without_one_end_names_the_flags(flags):
    with pytest.raises(InputError, match="either --for, as in '--for 8h', or --until"):
        run("override", "flour-mill", "shadow", *flags)
