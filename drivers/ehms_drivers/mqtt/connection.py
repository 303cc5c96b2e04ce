"""A connection to a broker that reconnects by itself, and never resends an earlier session's setpoints."""

import logging
import secrets
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo, MQTTv5, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Message

log = logging.getLogger(__name__)

_QOS = 1
_MAX_UNACKNOWLEDGED = 10_000
# In seconds.
_DISCONNECT_TIMEOUT = 0.5
_KEEPALIVE = 10
_HANDSHAKE = 10.0
_FIRST_RETRY = 1.0
_LONGEST_RETRY = 10.0
_FLUSH = 2.0
_POLL = 0.05


@dataclass(frozen=True)
class Session:
    """A protocol's last will, and its callbacks for when a session is subscribed and when it ends."""

    will: Callable[[], Message]
    ready: Callable[[], None] = lambda: None
    lost: Callable[[], None] = lambda: None
    listens_only: bool = False


class Connection:
    """Each session gets a new paho client: an old one would send its unacknowledged messages again, late."""

    def __init__(
        self,
        broker: BrokerSettings,
        folder: Path,
        subscriptions: list[str],
        session: Session,
        receive: Callable[[Message], None],
    ) -> None:
        self._broker, self._host, self._port = broker, broker.host, broker.address_port
        self._secure = broker.securing(folder)
        self._subscriptions = subscriptions
        self._session = session
        self._receive = receive
        # Every session has the same id, so that the broker ends a half-open old session at once.
        # Otherwise its last will could arrive late, and overwrite a newer status.
        self._client_id = f"ehms{secrets.token_hex(8)}"
        self._thread = threading.Thread()
        self._stopping = threading.Event()
        self._retry_after = _FIRST_RETRY
        self._refusal = ""
        self._lock = threading.RLock()
        self._subscribed: Client | None = None
        self._last_sent: MQTTMessageInfo | None = None
        self._retained: dict[str, Message] = {}

    @property
    def connected(self) -> bool:
        return self._subscribed is not None

    def start(self) -> None:
        if not self._thread.is_alive() and not self._stopping.is_set():
            self._thread = threading.Thread(target=self._stay_connected, name="ehms-mqtt", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(_FLUSH + 1)

    def publish(self, message: Message) -> bool:
        """Sends now or not at all. Only each topic's latest retained message is resent on reconnecting."""
        with self._lock:
            if self._session.listens_only:
                return False
            if message.retain and not message.this_session_only:
                self._retained[message.topic] = message
            if self._subscribed is None or self._stopping.is_set():
                return False
            properties = None
            if message.expires_in is not None and self._broker.protocol == MQTTv5:
                # The broker then drops an expired setpoint from the queue of an offline gateway.
                properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
                properties.MessageExpiryInterval = max(int(message.expires_in), 1)
            sent = self._subscribed.publish(
                message.topic, message.payload, message.qos, message.retain, properties
            )
            if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
                return False
            self._last_sent = sent
            return True

    def _stay_connected(self) -> None:
        reported = ""
        while not self._stopping.is_set():
            try:
                self._run_session()
            except Exception as error:  # Whatever ended this session, the plant needs the next one.
                cause = self._refusal or str(error) or type(error).__name__
                if cause != reported or self._retry_after == _FIRST_RETRY:
                    log.warning("no connection to the MQTT broker %s:%d: %s", self._host, self._port, cause)
                reported = cause
            self._stopping.wait(self._retry_after)
            self._retry_after = min(2 * self._retry_after, _LONGEST_RETRY)

    def _run_session(self) -> None:
        """Returns when asked to stop, and raises when the session ends in any other way."""
        self._refusal = ""
        client = self._new_client()
        try:
            client.connect(self._host, self._port, _KEEPALIVE)
            deadline = time.monotonic() + _HANDSHAKE
            while not self._stopping.is_set():
                if (outcome := client.loop(_POLL)) or self._refusal:
                    raise ConnectionError(error_string(outcome))
                if not self.connected and time.monotonic() > deadline:
                    raise TimeoutError("the broker does not answer")
            self._leave(client)
        finally:
            with self._lock:
                self._subscribed = self._last_sent = None
            if (link := client.socket()) is not None:
                link.close()
            self._session.lost()

    def _leave(self, client: Client) -> None:
        """Disconnects once all messages are acknowledged. Failing that, the broker sends the last will."""
        with self._lock:
            last_sent = self._last_sent
        deadline = time.monotonic() + _FLUSH
        while last_sent is not None and not last_sent.is_published():
            if client.loop(_POLL) or time.monotonic() > deadline:
                return
        if (link := client.socket()) is None:
            return
        _discard_unsent_on_close(link, False)
        # Closing a socket with unread data resets the link, and the broker may then lose our DISCONNECT.
        with socket.socket(fileno=socket.dup(link.fileno())) as kept_open, suppress(OSError):
            client.disconnect()
            client.loop_write()
            deadline = time.monotonic() + _DISCONNECT_TIMEOUT
            while (left := deadline - time.monotonic()) > 0:
                kept_open.settimeout(left)
                if not kept_open.recv(1 << 16):
                    break

    def _new_client(self) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=self._broker.protocol,
            reconnect_on_failure=False,
        )
        self._secure(client)
        if not self._session.listens_only:
            will = self._session.will()
            client.will_set(will.topic, will.payload, _QOS, will.retain)
        client.max_inflight_messages_set(0)
        client.max_queued_messages_set(_MAX_UNACKNOWLEDGED)
        client.on_socket_open = _tune_socket
        # With this set, publish() wakes our thread instead of writing to the socket beside it.
        client.on_socket_register_write = lambda *_: None
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _more: Any) -> None:
        if reason.is_failure:
            self._refusal = f"it refused the connection: {reason}"
        else:
            client.subscribe([(topic, _QOS) for topic in self._subscriptions])

    def _on_subscribe(
        self, client: Client, _data: Any, _id: int, codes: list[ReasonCode], _more: Any
    ) -> None:
        refused = [topic for topic, code in zip(self._subscriptions, codes, strict=True) if code.is_failure]
        if refused:
            self._refusal = f"it refused the subscription to {', '.join(refused)}"
            return
        self._retry_after = _FIRST_RETRY
        with self._lock:
            self._subscribed = client
            self._session.ready()
            for message in list(self._retained.values()):
                self.publish(message)
        log.info("connected to the MQTT broker %s:%d", self._host, self._port)

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        try:
            self._receive(Message(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception:  # One bad message must not end the session.
            log.exception("an MQTT message could not be handled")


def _tune_socket(_client: Client, _data: Any, link: Any) -> None:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Otherwise the kernel keeps trying to deliver the setpoints of a session that we gave up.
    _discard_unsent_on_close(link, True)


def _discard_unsent_on_close(link: Any, discard: bool) -> None:
    linger = struct.pack("HH" if sys.platform == "win32" else "ii", discard, 0)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
