import json
import shutil
import subprocess
import threading
import time
from pathlib import Path

import pytest

from ehms.history.store import History
from ehms.plugin.messages import Lost, Reading
from ehms_drivers.sparkplug.payload import Payload
from tests.brokers import HOST, Listener, wait_until
from tests.drivers.links import grind, linked, service

EDGE_NODE = Path(__file__).parent / "edge_node"
STATE = "spBv1.0/STATE/ehms-flour-mill"
METRICS = [
    {"name": "grid/power", "alias": 1, "datatype": 2, "int_value": 2**32 - 5},
    {"name": "grinder/set/on", "alias": 2, "datatype": 11},
    {"name": "grinder/set/rate", "alias": 3, "datatype": 9},
    {"name": "bdSeq", "datatype": 8, "long_value": 7},
]


@pytest.fixture
def host(mosquitto):
    settings = {
        "host": HOST,
        "port": mosquitto.port,
        "group": "works",
        "node": "plc",
        "reorder_timeout": "1 s",
    }
    with (
        Listener(mosquitto.port) as node,
        linked("sparkplug", settings, "control.stale_after=1 h") as (driver, inbox),
    ):

        def say(sort, seq, *metrics):
            node.publish(f"spBv1.0/works/{sort}/plc", Payload(seq=seq, metrics=metrics).SerializeToString())

        say("NBIRTH", 254, *METRICS)
        wait_until(lambda: inbox)
        yield driver, inbox, node, say


def values(inbox):
    return [message.value if isinstance(message, Reading) else message for message in inbox]


def commands(node):
    return [Payload.FromString(body) for body in node.bodies("spBv1.0/works/NCMD/plc")]


def test_state_aliases_and_messages_out_of_order(host):
    driver, inbox, node, say = host
    for seq, kw in ((0, 2), (255, 1), (1, 3)):
        say("NDATA", seq, {"alias": 1, "int_value": kw})
    wait_until(lambda: len(inbox) == 4)
    assert values(inbox) == [-5, 1, 2, 3]
    node.publish(STATE, {"online": False, "timestamp": 1})
    birth, _, again = wait_until(lambda: node.bodies(STATE)[2:] and node.bodies(STATE))
    assert birth == again and birth["online"]
    assert driver.send(grind())
    written = wait_until(lambda: [command for command in commands(node) if len(command.metrics) == 2])[0]
    assert [(m.name, m.alias, m.float_value or m.boolean_value) for m in written.metrics] == [
        ("", 3, 1.5),
        ("", 2, True),
    ]
    assert written.timestamp and not written.HasField("seq")
    driver.stop()
    wait_until(lambda: not node.bodies(STATE)[-1]["online"])


def test_a_gap_makes_signals_stale_and_asks_for_a_rebirth(host):
    driver, inbox, node, say = host
    asked = len(commands(node))
    say("NDATA", 3, {"alias": 1, "int_value": 9})
    wait_until(lambda: driver.start() or len(commands(node)) > asked)
    assert commands(node)[-1].metrics[0].name == "Node Control/Rebirth"
    assert values(inbox) == [-5, Lost("grid", "power")]
    assert not driver.send(grind())


def test_only_the_death_of_this_birth_counts(host):
    _, inbox, _, say = host
    say("NDEATH", None, {"name": "bdSeq", "long_value": 6})
    say("NDATA", 255, {"alias": 1, "int_value": 4})
    say("NDEATH", None, {"name": "bdSeq", "long_value": 7})
    wait_until(lambda: len(inbox) == 3)
    assert values(inbox) == [-5, 4, Lost("grid", "power")]


@pytest.mark.slow
def test_the_flour_mill_runs_against_another_implementation(mosquitto, tmp_path):
    if not (shutil.which("node") and (EDGE_NODE / "node_modules").exists()):
        pytest.skip("the npm package sparkplug-client is not installed; `make test-slow` installs it")
    drivers = {
        "sparkplug": {"host": HOST, "port": mosquitto.port, "group": "works", "node": "plc", "device": "mill"}
    }
    line, pipes = (
        ["node", "node.js", f"mqtt://{HOST}:{mosquitto.port}"],
        dict.fromkeys(("stdin", "stdout"), subprocess.PIPE),
    )
    with (
        subprocess.Popen(line, cwd=EDGE_NODE, text=True, **pipes) as node,
        service(tmp_path, drivers) as plant,
    ):
        received = []
        threading.Thread(target=lambda: received.extend(map(json.loads, node.stdout)), daemon=True).start()
        idle = {"on": False, "rate": 0, "valid_for": 0}
        writable = {
            f"{asset.name}/set/{name}": value
            for asset in plant.site.commanded
            for name, value in idle.items()
        }

        def recorded_rates():
            time.sleep(0.2)
            plant.advance(time.time())
            while received:
                command = {name.rpartition("/")[2]: value for name, value in received[0].items()}
                plant.command(
                    next(iter(received.pop(0))).partition("/")[0],
                    command,
                    time.time() + command.pop("valid_for"),
                )
            print(
                json.dumps(writable | {"/".join(k): v for k, v in plant.readings().items()}),
                file=node.stdin,
                flush=True,
            )
            if plant.readings()["grinder", "on"]:
                with History.read(str(tmp_path / "h.db")) as history:
                    return [rate for _, rate in history.telemetry("grinder", "rate", 0, 4e9) if rate > 1.5]
            return []

        try:
            wait_until(recorded_rates)
        finally:
            node.kill()
        wait_until(lambda: "no reading of grid/power" in (tmp_path / "run.log").read_text())
