"""The driver and its settings: joins the codec to a connection."""

import logging
import re

from pydantic import field_validator

from ehms.control.driver import Driver, DriverContext
from ehms.control.messages import Outbound
from ehms.errors import InputError
from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Codec, Message
from ehms_drivers.mqtt.connection import Connection

log = logging.getLogger(__name__)


class MqttSettings(BrokerSettings):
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
        self._connection = Connection(
            settings, context.folder, self._codec.subscriptions, self._codec.will, self._receive
        )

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
            return self._connection.publish(self._codec.encode(message))
        except ValueError as error:
            log.error("not sent: %.200r: %s", message, error)
            return False

    def stop(self) -> None:
        self._connection.stop()

    def _receive(self, message: Message) -> None:
        if (inbound := self._codec.decode(message)) is not None:
            self.context.deliver(inbound)
