"""Finds out whether the site's broker lets in a client without credentials."""

import secrets
import ssl
import time
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.tls import TlsSettings

_TIMEOUT = 5.0
_REFUSALS = ("Not authorized", "Bad user name or password", "Bad authentication method")


def admits_anyone(broker: BrokerSettings, folder: Path) -> bool:
    """Connects and leaves, without a subscription, a message or a will. OSError if it cannot tell."""
    answers: list[ReasonCode] = []
    client_id = f"ehms{secrets.token_hex(8)}"
    client = Client(
        CallbackAPIVersion.VERSION2, client_id, protocol=broker.protocol, reconnect_on_failure=False
    )
    client.on_connect = lambda _client, _data, _flags, reason, _more: answers.append(reason)
    ours = broker.tls if isinstance(broker.tls, TlsSettings) else TlsSettings()
    if broker.tls:
        client.tls_set_context(TlsSettings(ca=ours.ca).context(folder))
    deadline = time.monotonic() + _TIMEOUT
    try:
        client.connect(broker.host, broker.address_port, int(_TIMEOUT))
        while not answers and not client.loop(0.05):
            if time.monotonic() > deadline:
                raise TimeoutError("it does not answer")
    except (ssl.SSLError, ConnectionResetError) as error:
        if isinstance(error, ssl.SSLCertVerificationError):
            raise
    finally:
        client.disconnect()
    if not answers:
        # A broker that wants a certificate ends the connection before MQTT begins.
        if ours.certificate:
            return False
        raise ConnectionError("it closed the connection without an answer")
    if answers[0].is_failure and str(answers[0]) not in _REFUSALS:
        raise ConnectionError(f"it answered: {answers[0]}")
    return not answers[0].is_failure
