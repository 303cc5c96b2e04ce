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
from tests.service import wall_clock
from tests.service.processes import children
from tests.sites import MONDAY, ehms, ehms_json

TOPIC = "ehms/flour-mill"
TIMEOUT = 120
# Early in a step, so that no boundary passes during a test.
START = MONDAY + 10 * HOUR + 60


@pytest.fixture
def program(tmp_path):
    """How to run `ehms` on a clock that shows START now, whatever the real date and time."""
    (tmp_path / "offset").write_text(str(START - time.time()))
    return [sys.executable, "-P", wall_clock.__file__, tmp_path / "offset"]


@pytest.fixture
def launch(program, mosquitto, tmp_path):
    started = []

    def launch(command, *arguments):
        line = [*program, command, "flour-mill", "--broker", f"{HOST}:{mosquitto.port}"]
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


def stop(process, *solvers):
    process.terminate()
    assert process.wait(30) == 0
    assert not any(Path(f"/proc/{solver}").exists() for solver in solvers)


def state(heard):
    return [body["state"] for body in heard.bodies(f"{TOPIC}/status")][-1:]


@pytest.mark.slow
def test_a_limit_from_mosquitto_pub_changes_the_setpoints(mosquitto, program, launch, heard, tmp_path):
    if shutil.which("mosquitto_pub") is None:
        pytest.skip("the program mosquitto_pub is not installed")
    database = tmp_path / "mill.db"
    # More is due than can be made, so the grinder runs as fast as it is allowed to.
    settings = [
        f"stores.flour.produce=50 t by {iso(START + 2 * HOUR, UTC)}",
        "control.horizon=3 h",
    ]
    options = [part for setting in settings for part in ("--set", setting)]
    plant = launch("simulate", "--ideal", *options)
    service = launch("run", "--mode", "control", "--history", database, *options)

    def rates():
        return [body["values"]["rate"] for body in heard.bodies(f"{TOPIC}/setpoint/grinder")]

    def meter():
        return heard.bodies(f"{TOPIC}/telemetry/grid/power")[-1]["value"]

    assert wait_until(rates, TIMEOUT)[0] > 1.5
    assert wait_until(lambda: heard.bodies(f"{TOPIC}/ack/grinder"))[0]["accepted"]
    before = wait_until(meter)
    # Every machine that has started owes its minimum run, so ask for less, and not for nothing.
    limit = {"id": "x", "start": iso(START), "end": iso(START + HOUR), "limit_kw": round(0.8 * before)}
    publish = ["mosquitto_pub", "-h", HOST, "-p", str(mosquitto.port), "-t", f"{TOPIC}/ldc/limit"]
    subprocess.run([*publish, "-m", json.dumps(limit)], check=True, timeout=30)
    answer = wait_until(lambda: heard.bodies(f"{TOPIC}/ldc/response"), TIMEOUT)[0]
    assert (answer["id"], answer["met"]) == ("x", True)
    wait_until(lambda: meter() <= limit["limit_kw"])
    assert answer["plan"] in [body["plan"] for body in heard.bodies(f"{TOPIC}/setpoint/grinder")]

    status = json.loads(subprocess.check_output([*program, "status", "--history", database, "--json"]))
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


@pytest.mark.slow
def test_sigterm_during_a_solve_stops_cleanly_and_leaves_no_child(launch, heard, tmp_path):
    service = launch("run", "--mode", "control", "--history", tmp_path / "mill.db")
    (solver,) = wait_until(lambda: children(service), TIMEOUT)
    os.kill(solver, signal.SIGSTOP)  # so the first solve never ends
    try:
        launch("simulate")
        # The first cycle begins once all signals are known, in the tick that records them.
        with closing(sqlite3.connect(tmp_path / "mill.db")) as database:
            for _ in range(2):
                count = database.execute("select count(*) from telemetry").fetchone()
                wait_until(
                    lambda count=count: database.execute("select count(*) from telemetry").fetchone() > count,
                    TIMEOUT,
                )
        stop(service, solver)
    finally:
        if service.poll() is None and solver in children(service):
            os.kill(solver, signal.SIGKILL)
    wait_until(lambda: state(heard) == ["stopped"])
    assert heard.bodies(f"{TOPIC}/plan") == []
    assert "Traceback" not in (tmp_path / "run.log").read_text()
