"""The address of a broker, and the credentials with which to log in."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal, Self

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTProtocolVersion
from pydantic import Field, field_validator, model_validator

from ehms.errors import InputError
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import EITHER, LONG, SHORT
from ehms.spec.secret import Secret
from ehms_drivers.tls import TlsSettings


class BrokerSettings(Spec):
    host: str = "localhost"
    """The broker's host name or IP address."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Default: 1883, or 8883 with TLS."""
    version: Literal["3.1.1", "5", 5] = "3.1.1"
    """The version of the MQTT protocol."""
    username: str | None = None
    password: Secret | None = None
    tls: Annotated[Annotated[bool, SHORT] | Annotated[TlsSettings, LONG], EITHER] = False
    """With `true`, the broker's certificate is checked against the system's certificate authorities."""
    max_packet_size: Annotated[int, Field(ge=500)] | None = None
    """The largest packet that the broker takes, in bytes. Default: what it states or turns out to take."""

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str) -> str:
        # One colon means a port; an IPv6 address has several.
        if not re.fullmatch(r"[\w.:%-]+", host) or host.count(":") == 1:
            raise InputError(f"'{host}' is not a host name or address; leave out the scheme and the port")
        return host

    @model_validator(mode="after")
    def _password_has_a_user(self) -> Self:
        if self.password and not self.username:
            raise SpecError("needs a 'username'", "password")
        return self

    @property
    def address_port(self) -> int:
        return self.port or (8883 if self.tls else 1883)

    @property
    def protocol(self) -> MQTTProtocolVersion:
        return MQTTProtocolVersion.MQTTv311 if self.version == "3.1.1" else MQTTProtocolVersion.MQTTv5

    @property
    def peer(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' * bool(self.tls)}://{host}:{self.address_port}"

    def securing(self, folder: Path) -> Callable[[Client], None]:
        """A function that gives a client its credentials. They are read now, so a mistake shows at once."""
        with at("password"):
            password = self.password.reveal(folder) if self.password else None
        with at("tls"):
            context = (TlsSettings() if self.tls is True else self.tls).context(folder) if self.tls else None

        def secure(client: Client) -> None:
            client.username_pw_set(self.username, password)
            if context:
                client.tls_set_context(context)

        return secure
