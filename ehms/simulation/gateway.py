"""The simulated plant's side of the MQTT contract. It shares no code with the service's driver."""

import contextlib
import json
import socket
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from ehms.series.clock import Instant, iso, parse_time
from ehms.simulation.plant import Plant


def _send_at_once(_client: Any, _data: Any, link: Any) -> None:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Gateway:
    def __init__(
        self,
        plant: Plant,
        host: str,
        port: int,
        prefix: str,
        secure: Callable[[mqtt.Client], None] | None = None,
    ) -> None:
        self.plant, self.prefix = plant, prefix
        self.subscribed = threading.Event()
        self.received = 0
        self.published = 0
        self.inbox: deque[tuple[str, bytes]] = deque()
        self._answered: dict[str, Any] = {}
        self._sent: dict[tuple[str, str], tuple[Instant, Any]] = {}
        self._client = client = mqtt.Client(CallbackAPIVersion.VERSION2)
        if secure:
            secure(client)
        client.on_socket_open = _send_at_once
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _c, _d, message: self.inbox.append((message.topic, bytes(message.payload)))
        client.reconnect_delay_set(1, 5)
        client.connect_async(host, port)

    def __enter__(self) -> "Gateway":
        self._client.loop_start()
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(self, client: mqtt.Client, *_: object) -> None:
        client.subscribe([(f"{self.prefix}/{topic}", 1) for topic in ("setpoint/+", *self.plant.site.topics)])

    def publish(self, topic: str, body: Any) -> None:
        self._client.publish(f"{self.prefix}/{topic}", json.dumps(body))
        self.published += 1

    def obey(self) -> None:
        """Hand the setpoints that have arrived to the plant, and acknowledge each once."""
        while self.inbox:
            topic, payload = self.inbox.popleft()
            if (subtopic := topic.removeprefix(f"{self.prefix}/")) in self.plant.site.topics:
                with contextlib.suppress(ValueError):  # the service raises the alarm
                    self.plant.notify(subtopic, json.loads(payload))
                continue
            asset, identity = topic.rpartition("/")[2], ""
            self.received += 1
            try:
                setpoint = json.loads(payload)
                identity = setpoint["id"]
                refusal = self.plant.command(asset, setpoint["values"], parse_time(setpoint["valid_until"]))
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                refusal = f"unreadable: {error}"
            if self._answered.get(asset) != identity:
                self._answered[asset] = identity
                reason = {"reason": refusal} if refusal else {}
                self.publish(f"ack/{asset}", {"id": identity, "accepted": not refusal, **reason})

    def report(self, heartbeat: float) -> None:
        """Publish each signal that has changed, or has been silent for `heartbeat` seconds."""
        now = self.plant.time
        for key, value in self.plant.readings().items():
            then, before = self._sent.get(key, (now, None))
            if value != before or now - then >= heartbeat:
                self._sent[key] = (now, value)
                self.publish(
                    f"telemetry/{'/'.join(key)}", {"value": value, "time": iso(now, self.plant.site.zone)}
                )
