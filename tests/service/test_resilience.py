"""Real processes are killed, locked out and cut off. A test has several faults, to start only once."""

import json
import math
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from ehms.history.store import History
from ehms.series.clock import HOUR, iso, parse_time
from tests.brokers import Listener, wait_until
from tests.service.processes import TIMEOUT, children
from tests.sites import ROOT, ehms, ehms_json


def limit(works, kw):
    body = {"id": "a", "start": iso(time.time()), "end": iso(time.time() + HOUR), "limit_kw": kw}
    works.heard.publish("ehms/works/ldc/limit", body)


@pytest.mark.slow
def test_the_solver_the_broker_the_database_and_the_service_fail_in_turn(works):
    service = works.running()
    os.kill(children(service)[0], signal.SIGKILL)
    plans = len(works.said("plan"))
    wait_until(lambda: len(works.said("plan")) > plans + 1, TIMEOUT)

    for payload in (b"{", b"\xff\xfe", b"1" * 10_000_000):
        works.heard.publish("ehms/works/telemetry/grid/power", payload)
    works.await_alarm("unreadable")
    before = works.said("setpoint/mill")
    works.heard.close()
    works.broker.stop()
    wait_until(lambda: 'ehms_driver_connected{driver="mqtt"} 0.0' in works.get("/metrics")[1], TIMEOUT)
    works.broker.start()
    works.heard = Listener(works.broker.port)
    assert parse_time(works.await_rate(2)["valid_until"]) > time.time()

    with closing(sqlite3.connect(works.folder / "ehms.db", timeout=30)) as other:
        other.execute("begin immediate")
        limit(works, 15)
        works.await_rate(1.47)
        assert "locked" in works.await_alarm("history")
        service.kill()
        service.wait()
    service = works.launch("run")
    wait_until(lambda: works.said("status")[-1]["state"] == "running", TIMEOUT)
    works.await_rate(1.47)
    service.terminate()
    assert service.wait(30) == 0
    with History.read(str(works.folder / "ehms.db")) as history:
        recorded = {setpoint["id"] for setpoint in history.setpoints(0, math.inf)}
    assert {setpoint["id"] for setpoint in before + works.said("setpoint/mill")} <= recorded
    assert "Traceback" not in works.log()


@pytest.mark.slow
def test_a_second_copy_stops_whatever_history_it_has(works):
    works.running()
    same, other = (
        works.launch("run", "--no-web", *more) for more in ([], ["--history", works.folder / "other.db"])
    )
    assert (same.wait(TIMEOUT), other.wait(TIMEOUT)) == (1, 1)
    assert works.log().count("another copy of the service runs") == 2
    assert {status["state"] for status in works.said("status")} == {"running"}
    plans = [setpoint["plan"] for setpoint in works.said("setpoint/mill")]
    assert plans == sorted(plans)
    works.await_rate(2)


@pytest.mark.slow
def test_reload_overrides_and_monitoring_under_systemd(works):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := f"\0ehms-test-{os.getpid()}")
        manager.settimeout(TIMEOUT)
        service = works.running("--log-format=json", env={**os.environ, "NOTIFY_SOCKET": f"@{address[1:]}"})
        assert manager.recv(999) == b"READY=1"
        assert manager.recv(999).startswith(b"WATCHDOG=1")
    assert json.loads(works.get("/healthz")[1])["ladder"] == "fresh_plan"
    assert 'ehms_ladder{rung="fresh_plan"} 1.0' in works.get("/metrics")[1]

    good = works.file.read_text()
    works.file.write_text(good.replace("10 kWh/t", "10 apples"))
    service.send_signal(signal.SIGHUP)
    assert "processes.mill.power" in works.await_alarm("site-file")
    works.await_rate(2)
    works.file.write_text(good.replace("1 .. 2 t/h", "1 .. 3 t/h"))
    service.send_signal(signal.SIGHUP)
    works.await_rate(3)
    works.await_alarm("site-file", is_open=False)

    override = ehms_json("override", works.folder, "off", "mill", "--for=1h", "--by=Ana")
    works.await_rate(0)
    assert "mill off until" in ehms("status", works.folder).stdout
    works.heard.publish("ehms/works/override", {"id": override["id"], "cancel": True, "by": "Ben"})
    works.await_rate(3)
    assert {json.loads(line)["site"] for line in works.log().splitlines()} == {"works"}


def test_the_unit_passes_systemd_analyze(tmp_path):
    if shutil.which("systemd-analyze") is None:
        pytest.skip("systemd is not installed")
    # systemd looks for a bare command in the system's folders, where a checkout does not put it.
    program = Path(sys.executable).with_name("ehms")
    unit = (ROOT / "systemd/ehms@.service").read_text().replace("ExecStart=ehms", f"ExecStart={program}")
    (tmp_path / "ehms@.service").write_text(unit)
    command = ["systemd-analyze", "verify", tmp_path / "ehms@mill.service"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "ehms" in line]) == (0, [])
