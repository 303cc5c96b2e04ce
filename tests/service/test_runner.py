"""`ehms run`, `simulate`, `status` and `replay` as real processes, against Mosquitto."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC
from pathlib import Path

import pytest

from ehms.series.clock import HOUR, iso
from tests.brokers import HOST, Listener, wait_until
from tests.sites import ehms, ehms_json

TOPIC = "ehms/flour-mill"
PATIENCE = 120


@pytest.fixture
def launch(mosquitto, tmp_path):
    started = []

    def launch(command, *arguments):
        line = [sys.executable, "-m", "ehms", command, "flour-mill", "--broker", f"{HOST}:{mosquitto.port}"]
        with (tmp_path / f"{command}.log").open("a") as log:
            started.append(subprocess.Popen([*line, *map(str, arguments)], stderr=log, cwd=tmp_path))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def heard(mosquitto):
    with Listener(mosquitto.port) as listener:
        yield listener


def children(process):
    tasks = Path(f"/proc/{process.pid}/task")
    if not tasks.exists():
        pytest.skip("finding a process's children needs /proc")
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            parent = int(stat.read_text().rpartition(")")[2].split()[1])
            if parent == process.pid and b"worker" in stat.with_name("cmdline").read_bytes():
                found.append(int(stat.parent.name))
        except OSError:  # it ended meanwhile
            continue
    return found


def stop(process, *solvers):
    process.terminate()
    assert process.wait(30) == 0
    assert not any(Path(f"/proc/{solver}").exists() for solver in solvers)


def state(heard):
    return [body["state"] for body in heard.bodies(f"{TOPIC}/status")][-1:]


def test_a_limit_from_mosquitto_pub_changes_the_setpoints(mosquitto, launch, heard, tmp_path):
    if shutil.which("mosquitto_pub") is None:
        pytest.skip("the program mosquitto_pub is not installed")
    database, now = tmp_path / "mill.db", time.time()
    # At any time of day: more is due than can be made, so the grinder runs as fast as it is allowed to.
    settings = [
        f"stores.flour.produce=50 t by {iso(now + 2 * HOUR, UTC)}",
        "control.horizon=3 h",
    ]
    options = [part for setting in settings for part in ("--set", setting)]
    plant = launch("simulate", *options)
    service = launch("run", "--mode", "control", "--history", database, *options)

    def rates():
        return [body["values"]["rate"] for body in heard.bodies(f"{TOPIC}/setpoint/grinder")]

    def meter():
        return heard.bodies(f"{TOPIC}/telemetry/grid/power")[-1]["value"]

    assert wait_until(rates, PATIENCE)[0] > 1.5
    assert wait_until(lambda: heard.bodies(f"{TOPIC}/ack/grinder"))[0]["accepted"]
    before = wait_until(meter)
    # Every machine that has started owes its minimum run, so ask for less, and not for nothing.
    limit = {"id": "x", "start": iso(now, UTC), "end": iso(now + HOUR, UTC), "limit_kw": round(0.8 * before)}
    publish = ["mosquitto_pub", "-h", HOST, "-p", str(mosquitto.port), "-t", f"{TOPIC}/ldc/limit"]
    subprocess.run([*publish, "-m", json.dumps(limit)], check=True, timeout=30)
    answer = wait_until(lambda: heard.bodies(f"{TOPIC}/ldc/response"), PATIENCE)[0]
    assert (answer["id"], answer["met"]) == ("x", True)
    wait_until(lambda: meter() <= limit["limit_kw"])
    assert answer["plan"] in [body["plan"] for body in heard.bodies(f"{TOPIC}/setpoint/grinder")]

    status = ehms_json("status", "--history", database)
    assert (status["state"], status["mode"], status["plan_in_force"]) == ("running", "control", True)
    stop(service, *children(service))
    stop(plant)
    assert state(heard) == ["stopped"]
    done = ehms("status", "--history", database)
    assert done.returncode == 1 and done.stdout.startswith("flour-mill: stopped")
    replayed = ehms_json("replay", answer["plan"], "--history", database)
    assert replayed["same"] and replayed["cost"] == pytest.approx(replayed["recorded_cost"])
    done = ehms("replay", "999", "--history", database)
    assert done.returncode == 2 and "there is no cycle '999'" in done.stderr
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text() and "rule broken" not in log.read_text()


def test_sigterm_during_a_solve_stops_cleanly_and_leaves_no_child(launch, heard, tmp_path):
    service = launch("run", "--mode", "control", "--history", tmp_path / "mill.db")
    (solver,) = wait_until(lambda: children(service), PATIENCE)
    os.kill(solver, signal.SIGSTOP)  # so the first solve never ends
    try:
        launch("simulate")
        # The first cycle begins once all signals are known, in the tick that records them.
        with closing(sqlite3.connect(tmp_path / "mill.db")) as database:
            for _ in range(2):
                count = database.execute("select count(*) from telemetry").fetchone()
                wait_until(
                    lambda count=count: database.execute("select count(*) from telemetry").fetchone() > count,
                    PATIENCE,
                )
        stop(service, solver)
    finally:
        if service.poll() is None and solver in children(service):
            os.kill(solver, signal.SIGKILL)
    wait_until(lambda: state(heard) == ["stopped"])
    assert heard.bodies(f"{TOPIC}/plan") == []
    assert "Traceback" not in (tmp_path / "run.log").read_text()
