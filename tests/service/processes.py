"""The service and a stand-in plant as real processes, on a small site that plans every few seconds."""

import json
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from tests.brokers import HOST, Listener, free_port, wait_until

TIMEOUT = 90
SITE = """
name: works
timezone: UTC
control:
  mode: control
  every: 5 s
  step: 1 min
  horizon: 10 min
  repeat: 1 s
  stale_after: 20 s
  improve_for: 1 d
drivers: {{mqtt: {{host: {host}, port: {port}}}}}
web: {{port: {web}}}
tariff: {{currency: EUR, energy: 1 EUR/kWh}}
stores:
  goods: {{unit: t, unlimited: true, price: 100 EUR/t}}
processes:
  mill: {{rate: 1 .. 2 t/h, makes: {{goods: 1}}, power: 10 kWh/t}}
"""


def children(process):
    """The ids of the service's solver processes."""
    if not Path(f"/proc/{process.pid}/task").exists():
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


class Works:
    def __init__(self, folder, broker):
        self.folder, self.broker, self.web, self.started = folder, broker, free_port(), []
        self.file = folder / "site.yaml"
        self.file.write_text(SITE.format(host=HOST, port=broker.port, web=self.web))
        self.heard = Listener(broker.port)

    def launch(self, command, *arguments, program=("ehms",), **options):
        with (self.folder / f"{command}.log").open("a") as log:
            line = [sys.executable, "-m", *program, command, self.folder, *map(str, arguments)]
            self.started.append(subprocess.Popen(line, stderr=log, **options))
        return self.started[-1]

    def running(self, *arguments, **options):
        """The service, once it commands the plant."""
        self.launch("simulate", "--noise=0", "--ideal")
        service = self.launch("run", *arguments, **options)
        self.await_rate(2)
        return service

    def said(self, topic):
        return self.heard.bodies(f"ehms/works/{topic}")

    def await_rate(self, rate):
        seen = len(self.said("setpoint/mill"))

        def sent():
            return [s for s in self.said("setpoint/mill")[seen:] if abs(s["values"]["rate"] - rate) < 0.05]

        return wait_until(sent, TIMEOUT)[0]

    def await_alarm(self, key, is_open=True):
        def alarms():
            return {
                alarm["key"]: alarm["message"]
                for alarm in (self.said("alarms") or [{"alarms": []}])[-1]["alarms"]
            }

        wait_until(lambda: (key in alarms()) == is_open, TIMEOUT)
        return alarms().get(key)

    def get(self, path):
        try:
            with urllib.request.urlopen(f"http://{HOST}:{self.web}{path}", timeout=30) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, json.load(error)

    def log(self):
        return (self.folder / "run.log").read_text()

    def close(self):
        self.heard.close()
        for process in self.started:
            process.kill()
            process.wait()


@pytest.fixture
def works(mosquitto, tmp_path):
    works = Works(tmp_path, mosquitto)
    yield works
    works.close()
