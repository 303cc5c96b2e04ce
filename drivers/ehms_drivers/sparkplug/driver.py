import json
import logging
import math
import threading
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, TypeAlias

from pydantic import Field

from ehms.errors import InputError
from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Ack, Key, Lost, Outbound, Reading, Setpoint, Unreadable
from ehms.spec.base import at
from ehms.spec.fields import Seconds
from ehms_drivers.mqtt.anonymous import admits_anyone
from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Message
from ehms_drivers.mqtt.connection import Connection, Session
from ehms_drivers.points import EXPIRY, Point, PointSpec, bound, bound_setpoints, needed, writable
from ehms_drivers.sparkplug.node import Events, Node
from ehms_drivers.sparkplug.payload import BOOLEAN, Declared, command, decode, is_good, value_of

log = logging.getLogger(__name__)

Level = Annotated[str, Field(pattern="^[^/+#]+$")]
Address: TypeAlias = tuple[str, str | None, str]
"""A node, a device or None, and a metric's name."""

_REBIRTH = Declared("Node Control/Rebirth", None, BOOLEAN)
_FROM_NODES = ("NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH")


class MetricSpec(PointSpec):
    metric: str
    node: Level | None = None
    device: Level | None = None
    """Default: the driver's, unless `node` is given."""


class SparkplugSettings(BrokerSettings):
    """A Sparkplug B host application."""

    host_id: Level | None = None
    """Default: ehms-<site name>."""
    group: Level
    node: Level
    device: Level | None = None
    reorder_timeout: Seconds = 2.0
    """How long to wait for a message that is missing, before asking for a rebirth."""
    signals: dict[str, MetricSpec] = Field(default_factory=dict)
    """By 'asset/signal'. One that is not listed is the metric of that name, if there is one."""
    setpoints: dict[str, MetricSpec] = Field(default_factory=dict)
    """By 'asset/value'. For an asset that is not listed, they are the metrics 'asset/set/value'."""


class SparkplugDriver(Driver):
    settings_type = SparkplugSettings
    settings: SparkplugSettings

    def __init__(self, settings: SparkplugSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._readers: dict[Address, list[Point[MetricSpec]]] = defaultdict(list)
        with at("signals"):
            usual = {name: MetricSpec(metric=name) for name in map("/".join, context.signals)}
            for point in bound(usual | settings.signals, context.signals).values():
                self._readers[self._address(point.spec)].append(point)
        with at("setpoints"):
            listed = {name.partition("/")[0] for name in settings.setpoints}
            usual = {
                f"{a}/{n}": MetricSpec(metric=f"{a}/set/{n}") for a, n in writable(context) if a not in listed
            }
            self._writers = bound_setpoints(usual | settings.setpoints, context)
        specs = (*settings.signals.values(), *settings.setpoints.values())
        self._nodes = {
            name: self._node(name) for name in {settings.node, *(self._address(spec)[0] for spec in specs)}
        }
        self._state_topic = f"spBv1.0/STATE/{settings.host_id or f'ehms-{context.site_name}'}"
        topics = [f"spBv1.0/{settings.group}/{sort}/{node}/#" for node in self._nodes for sort in _FROM_NODES]
        self._lock, self._stamp, self._repeated = threading.RLock(), 0, context.now()
        self._latest: dict[Key, tuple[Address, Reading]] = {}
        session = Session(self._will, self._on_ready, self._on_lost, context.listens_only)
        self._connection = Connection(
            settings, context.folder, [self._state_topic, *topics], session, self._receive
        )

    def _node(self, name: str) -> Node:
        events = Events(
            partial(self._born, name),
            partial(self._value, name),
            partial(self._died, name),
            partial(self._ask_rebirth, name),
        )
        return Node(events, self.settings.reorder_timeout)

    def _address(self, spec: MetricSpec) -> Address:
        return (
            spec.node or self.settings.node,
            spec.device or (None if spec.node else self.settings.device),
            spec.metric,
        )

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def peer(self) -> str:
        return f"{self.settings.peer} (Sparkplug)"

    def admits_anyone(self) -> bool:
        return admits_anyone(self.settings, self.context.folder)

    def start(self) -> None:
        self._connection.start()
        now = self.context.now()
        with self._lock:
            for node in self._nodes.values():
                node.tend(time.monotonic())
            # A node reports only changes. Its latest values are repeated, so that they do not go stale.
            if abs(now - self._repeated) >= min(self.context.stale_after / 3, 30):
                self._repeated = now
                for _, reading in self._latest.values():
                    self.context.deliver(replace(reading, time=now))

    def stop(self) -> None:
        self._connection.publish(self._state(False, round(time.time() * 1000)))
        self._connection.stop()

    def _state(self, online: bool, stamp: int) -> Message:
        payload = json.dumps({"online": online, "timestamp": stamp}).encode()
        return Message(self._state_topic, payload, retain=True, this_session_only=True)

    def _will(self) -> Message:
        self._stamp = round(time.time() * 1000)
        return self._state(False, self._stamp)

    def _on_ready(self) -> None:
        self._connection.publish(self._state(True, self._stamp))

    def _on_lost(self) -> None:
        with self._lock:
            for node in self._nodes.values():
                node.forget(ask=True)

    def _receive(self, message: Message) -> None:
        try:
            if message.topic == self._state_topic:
                if b"false" in message.payload.lower():
                    self._on_ready()
            elif not message.retain:
                _, _, sort, node, *device = message.topic.split("/")
                with self._lock:
                    self._nodes[node].receive(
                        sort, "/".join(device) or None, decode(message.payload), time.monotonic()
                    )
        except InputError as error:
            self.context.deliver(Unreadable(message.topic, str(error)))

    def _born(self, node: str, device: str | None, metrics: dict[str, Declared]) -> None:
        for name, spec in (*self.settings.signals.items(), *self.settings.setpoints.items()):
            if self._address(spec)[:2] == (node, device) and spec.metric not in metrics:
                cause = f"its birth has no metric '{spec.metric}', which is named for {name}"
                self.context.deliver(Unreadable("/".join(filter(None, (node, device))), cause))

    def _value(
        self, node: str, device: str | None, declared: Declared, metric: Any, milliseconds: int
    ) -> None:
        now = self.context.now()
        for point in self._readers.get(address := (node, device, declared.name), ()):
            value = point.read(value_of(metric, declared.datatype))
            # A birth message dates a value by its last change, though the value still holds now.
            is_change = point.key in self._latest and milliseconds and abs(milliseconds / 1000 - now) < 60
            moment = max(milliseconds / 1000, self._repeated) if is_change else now
            reading = Reading(*point.key, value, moment, is_good(metric) and not math.isnan(value))
            self.context.deliver(reading)
            if reading.good:
                self._latest[point.key] = (address, reading)
            elif self._latest.pop(point.key, None):
                self.context.deliver(Lost(*point.key))

    def _died(self, node: str, device: str | None) -> None:
        for key in [key for key, (address, _) in self._latest.items() if address[:2] == (node, device)]:
            del self._latest[key]
            self.context.deliver(Lost(*key))

    def _command(self, node: str, device: str | None, values: list[tuple[Declared, float]]) -> Message:
        topic = f"spBv1.0/{self.settings.group}/" + (f"DCMD/{node}/{device}" if device else f"NCMD/{node}")
        return Message(topic, command(values, round(self.context.now() * 1000)), qos=0)

    def _ask_rebirth(self, node: str) -> bool:
        return self._connection.publish(self._command(node, None, [(_REBIRTH, True)]))

    def send(self, message: Outbound) -> bool:
        if not isinstance(message, Setpoint):
            return False
        targets: dict[tuple[str, str | None], list[tuple[Declared, float]]] = defaultdict(list)
        with self._lock:
            for key, point in self._writers.items():
                if key[0] != message.asset:
                    continue
                node, device, name = self._address(point.spec)
                if declared := self._nodes[node].metrics.get(device, {}).get(name):
                    targets[node, device].append((declared, point.written(message, self.context.now())))
                elif key in needed(self.context, [message.asset]) or (
                    key[1] in EXPIRY and "/".join(key) in self.settings.setpoints
                ):
                    return False
        try:
            commands = [self._command(*target, values) for target, values in targets.items()]
        except ValueError as error:
            self.context.deliver(Ack(message.asset, message.id, False, str(error)))
            return False
        return bool(commands) and all(map(self._connection.publish, commands))
