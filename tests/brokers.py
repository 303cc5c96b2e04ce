"""A real broker on loopback, and a client to watch it, for tests."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

HOST = "127.0.0.1"
PROGRAM = shutil.which(
    "mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
)
# Seconds to wait for another process or thread. Only a test that fails waits that long.
TIMEOUT = 300


def wait_until(predicate, timeout=TIMEOUT):
    """The predicate's first true result; fails the test if none comes in time."""
    deadline = time.monotonic() + timeout
    while not (result := predicate()):
        if time.monotonic() > deadline:
            raise AssertionError(f"still not true after {timeout:g} s")
        time.sleep(0.005)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


class Mosquitto:
    """It keeps its port across a stop and a start, and forgets all else. `config` is extra lines."""

    def __init__(self, config=""):
        self.port = free_port()
        self.config = config
        self.process = None

    def start(self):
        self._folder = tempfile.TemporaryDirectory()
        path = Path(self._folder.name, "mosquitto.conf")
        path.write_text(
            f"listener {self.port} {HOST}\nallow_anonymous true\nset_tcp_nodelay true\n{self.config}\n"
        )
        with path.with_name("log").open("w") as output:
            self.process = subprocess.Popen([PROGRAM, "-c", path], stdout=output, stderr=output)
        wait_until(lambda: self.process.poll() is not None or self._listening())
        assert self.process.poll() is None, self.log()

    def stop(self):
        """Kills it, as a power cut would."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None
            self._folder.cleanup()

    def log(self):
        """What the running broker has logged."""
        return Path(self._folder.name, "log").read_text()

    def _listening(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0


@pytest.fixture
def mosquitto():
    if PROGRAM is None:
        pytest.skip("the program mosquitto is not installed")
    broker = Mosquitto()
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()


class Heard(NamedTuple):
    topic: str
    body: Any
    retain: bool


class Listener:
    """A client that is subscribed once it is made. Close it, or use it in a `with`.

    `messages` holds (topic, parsed JSON, retain); a payload that is not JSON stays bytes.
    A broker sets `retain` only on what it had stored before the subscription.
    """

    def __init__(self, port, topic="#"):
        self.messages = []
        subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_socket_open = lambda _client, _data, link: link.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = self._collect
        client.connect(HOST, port)
        client.loop_start()
        assert subscribed.wait(TIMEOUT), f"no subscription to {topic}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def bodies(self, topic):
        return [heard.body for heard in self.messages if heard.topic == topic]

    def publish(self, topic, body, retain=False):
        """Bytes go as they are, all else as JSON. Returns once the broker has the message."""
        payload = body if isinstance(body, bytes) else json.dumps(body)
        sent = self._client.publish(topic, payload, qos=1, retain=retain)
        wait_until(sent.is_published)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._client.on_message = None  # Ends the cycle, so that paho closes its sockets promptly.

    def _collect(self, _client, _data, message):
        try:
            body = json.loads(message.payload)
        except (ValueError, RecursionError):
            body = message.payload
        self.messages.append(Heard(message.topic, body, bool(message.retain)))
