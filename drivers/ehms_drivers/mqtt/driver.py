"""The driver and its settings: joins the codec to a connection."""

import hashlib
import logging
import re
import threading
import time
from collections.abc import Callable

from paho.mqtt.client import topic_matches_sub
from pydantic import field_validator

from ehms.errors import InputError
from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Delivery, Outbound, Setpoint, Unreadable
from ehms_drivers.mqtt.anonymous import admits_anyone
from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Codec, Message
from ehms_drivers.mqtt.connection import Connection, Session
from ehms_drivers.mqtt.mapping import MappingSpec, TopicMap
from ehms_drivers.mqtt.persistent import PersistentConnection

log = logging.getLogger(__name__)

# Seconds within which the same message on both connections is one message, not a repeat by its sender.
_OVERLAP = 5.0


class MqttSettings(BrokerSettings, MappingSpec):
    """The link to an MQTT broker."""

    prefix: str | None = None
    """What every topic begins with; by default `ehms/<site name>`."""
    persistent_session: bool = True
    """Whether the broker is asked to keep limits, prices and orders while the service is away."""

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str | None) -> str | None:
        if prefix is None:
            return None
        if not prefix.isprintable() or not re.fullmatch(r"[^$+#][^+#]*", prefix.rstrip("/")):
            raise InputError(
                f"'{prefix}' is not a topic such as 'ehms/mill', without '+', '#' or a first '$'"
            )
        return prefix.rstrip("/")


class MqttDriver(Driver):
    """Speaks the MQTT contract."""

    settings_type = MqttSettings
    settings: MqttSettings
    hears_rivals = True

    def __init__(self, settings: MqttSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._codec = Codec(
            settings.prefix or f"ehms/{context.site_name}", context.zone, context.now, context.topics
        )
        self._map = TopicMap(settings, context)
        live_topics = list(dict.fromkeys([*self._codec.live_topics, *self._map.subscriptions]))
        self._lasting_topics = self._codec.lasting_topics
        topics = list(dict.fromkeys([*live_topics, *self._lasting_topics]))
        session = Session(lambda: self._codec.will, listens_only=context.listens_only)
        self._connection = Connection(settings, context.folder, topics, session, self._receive)
        self._persistent = None
        if context.durable and settings.persistent_session:
            self._persistent = PersistentConnection(
                settings, context.folder, self._codec, self._connection, live_topics, self._receive_lasting
            )
        self._lock = threading.Lock()
        self._last: tuple[Message, bool, float] | None = None
        """The last lasting message, whether it came through the persistent session, and when."""

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def peer(self) -> str:
        return self.settings.peer

    @property
    def faults(self) -> dict[str, str]:
        faults = {"size": self._connection.size_fault, "session": self._persistent and self._persistent.fault}
        return {key: fault for key, fault in faults.items() if fault}

    @property
    def has_caught_up(self) -> bool:
        return self._persistent is None or self._persistent.is_drained

    def admits_anyone(self) -> bool:
        return admits_anyone(self.settings, self.context.folder)

    def start(self) -> None:
        self._connection.start()

    def take_charge(self) -> None:
        """Every copy has the same id for the persistent session, and would take it from the one that runs."""
        if self._persistent:
            self._persistent.start()

    def send(self, message: Outbound) -> bool:
        try:
            mapped = self._map.write(message) if isinstance(message, Setpoint) else None
            return all(map(self._connection.publish, mapped or [self._codec.encode(message)]))
        except ValueError as error:
            log.error("not sent: %.200r: %s", message, error)
            return False

    def stop(self) -> None:
        self._connection.stop()
        if self._persistent:
            self._persistent.stop()

    def _is_lasting(self, message: Message) -> bool:
        return any(topic_matches_sub(topic, message.topic) for topic in self._lasting_topics)

    def _receive_lasting(self, message: Message, confirm: Callable[[], None] | None = None) -> None:
        inbound = self._codec.decode(message)
        if inbound and not self._is_lasting(message):
            inbound = Unreadable(message.topic, "the site file no longer has this topic")
        digest = hashlib.sha256(message.payload).hexdigest()[:12]
        with self._lock:
            # Both connections hear what is sent while one takes over from the other.
            last, self._last = self._last, (message, bool(confirm), time.monotonic())
            if last and last[:2] == (message, not confirm) and time.monotonic() - last[2] < _OVERLAP:
                inbound = self._last = None
            self.context.deliver(Delivery(inbound, message.topic, digest, message.retain, confirm))

    def _receive(self, message: Message) -> None:
        try:
            mapped = self._map.read(message)
        except InputError as error:
            self.context.deliver(Unreadable(message.topic, str(error)))
            return
        if mapped is None and self.context.durable and self._is_lasting(message):
            self._receive_lasting(message)
            return
        for inbound in filter(None, [self._codec.decode(message)] if mapped is None else mapped):
            self.context.deliver(inbound)
