"""The driver and its settings: joins the codec to a connection."""

import logging
import re
from typing import Annotated

from pydantic import Field, field_validator

from ehms.control.driver import Driver, DriverContext
from ehms.control.messages import Outbound
from ehms.errors import InputError
from ehms.spec.base import Spec
from ehms_drivers.mqtt.codec import Codec, Message
from ehms_drivers.mqtt.connection import Connection

log = logging.getLogger(__name__)


class MqttSettings(Spec):
    """The link to an MQTT broker."""

    host: str = "localhost"
    """The broker's host name or IP address."""
    port: Annotated[int, Field(ge=1, le=65535)] = 1883
    """The broker's TCP port."""
    prefix: str | None = None
    """What every topic begins with; by default `ehms/<site name>`."""

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str) -> str:
        # One colon means a port; an IPv6 address has several.
        if not re.fullmatch(r"[\w.:%-]+", host) or host.count(":") == 1:
            raise InputError(f"'{host}' is not a host name or address; leave out the scheme and the port")
        return host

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
    """Speaks the MQTT contract, over MQTT 3.1.1."""

    settings_type = MqttSettings
    settings: MqttSettings

    def __init__(self, settings: MqttSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        self._codec = Codec(
            settings.prefix or f"ehms/{context.site_name}", context.zone, context.now, context.topics
        )
        self._connection = Connection(
            settings.host, settings.port, self._codec.subscriptions, self._codec.will, self._receive
        )

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def peer(self) -> str:
        host = self.settings.host
        return f"mqtt://{f'[{host}]' if ':' in host else host}:{self.settings.port}"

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
