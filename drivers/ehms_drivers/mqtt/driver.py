"""The driver and its settings: joins the codec to a connection."""

import logging
import re

from pydantic import field_validator

from ehms.errors import InputError
from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Outbound, Setpoint, Unreadable
from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Codec, Message
from ehms_drivers.mqtt.connection import Connection, Session
from ehms_drivers.mqtt.mapping import MappingSpec, TopicMap

log = logging.getLogger(__name__)


class MqttSettings(BrokerSettings, MappingSpec):
    """The link to an MQTT broker."""

    prefix: str | None = None
    """What every topic begins with; by default `ehms/<site name>`."""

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
        topics = list(dict.fromkeys([*self._codec.subscriptions, *self._map.subscriptions]))
        session = Session(lambda: self._codec.will, listens_only=context.listens_only)
        self._connection = Connection(settings, context.folder, topics, session, self._receive)

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def peer(self) -> str:
        return self.settings.peer

    def start(self) -> None:
        self._connection.start()

    def send(self, message: Outbound) -> bool:
        try:
            mapped = self._map.write(message) if isinstance(message, Setpoint) else None
            return all(map(self._connection.publish, mapped or [self._codec.encode(message)]))
        except ValueError as error:
            log.error("not sent: %.200r: %s", message, error)
            return False

    def stop(self) -> None:
        self._connection.stop()

    def _receive(self, message: Message) -> None:
        try:
            mapped = self._map.read(message)
        except InputError as error:
            self.context.deliver(Unreadable(message.topic, str(error)))
            return
        for inbound in filter(None, [self._codec.decode(message)] if mapped is None else mapped):
            self.context.deliver(inbound)
