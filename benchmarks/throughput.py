"""Sends telemetry through Mosquitto to `ehms run` while it solves, and counts what reaches the history.

python -m benchmarks.throughput [MESSAGES_PER_SECOND [SECONDS]]
"""

import json
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from ehms.simulation.plant import Plant
from ehms.site.loading import load_site
from tests.brokers import HOST, Listener, Mosquitto, wait_until

# A plan that can never be proven keeps the solver busy throughout.
BUSY = [
    "--set=control.every=5 s",
    "--set=control.gap=0 %",
    "--set=control.horizon=72 h",
    "--set=control.time_limit=10 s",
]


def main(rate: int = 2000, seconds: int = 60) -> int:
    broker, readings = Mosquitto(), list(Plant(load_site("flour-mill"), time.time()).readings().items())
    broker.start()
    with tempfile.TemporaryDirectory() as folder, Listener(broker.port, "ehms/flour-mill/plan") as plans:
        history, address = Path(folder, "ehms.db"), f"{HOST}:{broker.port}"
        line = [sys.executable, "-m", "ehms", "run", "flour-mill", f"--broker={address}"]
        service = subprocess.Popen(
            [*line, f"--history={history}", "--no-web", *BUSY], stderr=subprocess.DEVNULL
        )
        try:
            with Listener(broker.port, "ehms/flour-mill/status") as status:
                wait_until(lambda: status.messages, 60)
            client, began = Client(CallbackAPIVersion.VERSION2), time.time()
            client.connect(HOST, broker.port)
            for number in range(rate * seconds):
                (asset, signal), value = readings[number % len(readings)]
                time.sleep(max(began + number / rate - time.time(), 0) * (number % 20 == 0))
                body = {
                    "value": value,
                    "time": datetime.fromtimestamp(began + number / rate, UTC).isoformat(),
                }
                client.publish(f"ehms/flour-mill/telemetry/{asset}/{signal}", json.dumps(body))
            took = time.time() - began
            time.sleep(2)
            solving = sum(heard.body["seconds"] for heard in plans.messages)
        finally:
            service.terminate()
            service.wait()
            broker.stop()
        with closing(sqlite3.connect(history)) as database:
            (stored,) = database.execute("select count(*) from telemetry").fetchone()
    print(f"sent {rate * seconds:,} in {took:.1f} s; {stored:,} recorded; {solving:.0f} s of solving")
    return int(stored < rate * seconds)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
