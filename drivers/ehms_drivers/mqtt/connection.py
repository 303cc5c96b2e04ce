"""A connection to a broker that reconnects by itself, and never resends an earlier session's setpoints."""

import logging
import secrets
import socket
import ssl
import struct
import sys
import threading
import time
from collections import deque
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
from ehms_drivers.mqtt.packet_size import SizeLimit, packet_size

log = logging.getLogger(__name__)

QOS = 1
_MAX_UNACKNOWLEDGED = 10_000
# In seconds.
_DISCONNECT_TIMEOUT = 0.5
_KEEPALIVE = 10
_HANDSHAKE = 10.0
# A broker that has restarted without its sessions keeps nothing for us until we have subscribed again.
_QUICK_RETRY = 0.2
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

    _name = "connection to"
    # Seconds to stay away after a session, so that the control loop sees the loss and repeats its setpoints.
    _pause = 1.0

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
        self.failures = 0
        """How many attempts have failed since the last session."""
        self.cause = ""
        """Why the last attempt or session ended."""
        self._refusal = ""
        self._lock = threading.RLock()
        self._accepted: Client | None = None
        self._subscribed: Client | None = None
        self._requested: dict[int | None, list[str]] = {}
        """The topics of each subscription that is not yet answered, by the id of its packet."""
        self._unacknowledged: deque[tuple[MQTTMessageInfo, Message]] = deque()
        self._owed: list[Message] = []
        """What must arrive, and was on its way when the last session ended."""
        self._size_limit = SizeLimit(broker.max_packet_size)
        self._retained: dict[str, Message] = {}

    @property
    def connected(self) -> bool:
        return self._subscribed is not None

    @property
    def size_fault(self) -> str | None:
        with self._lock:
            return self._size_limit.fault

    def start(self) -> None:
        if not self._thread.is_alive() and not self._stopping.is_set():
            self._thread = threading.Thread(target=self._stay_connected, name="ehms-mqtt", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(_FLUSH + 1)

    def listen_to(self, topics: list[str]) -> None:
        """Make these the subscriptions, of this session and of later ones."""
        with self._lock:
            before, self._subscriptions = self._subscriptions, topics
            if self._accepted is None:
                return
            if added := [topic for topic in topics if topic not in before]:
                self._subscribe(self._accepted, added)
            if removed := [topic for topic in before if topic not in topics]:
                self._accepted.unsubscribe(removed)

    def publish(self, message: Message) -> bool:
        """Sends now or not at all. Only retained messages, and those that must arrive, are ever resent."""
        with self._lock:
            if self._session.listens_only:
                return False
            if message.retain and not message.this_session_only:
                self._retained[message.topic] = message
            if self._subscribed is None or self._stopping.is_set():
                return False
            if (fitted := self._size_limit.fitted(message)) is None:
                return False
            properties = None
            if message.expires_in is not None and self._broker.protocol == MQTTv5:
                # The broker then drops an expired setpoint from the queue of an offline gateway.
                properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
                properties.MessageExpiryInterval = max(int(message.expires_in), 1)
            sent = self._subscribed.publish(
                message.topic, fitted.payload, message.qos, message.retain, properties
            )
            if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
                return False
            self._unacknowledged.append((sent, fitted))
            return True

    def _stay_connected(self) -> None:
        backoff = _QUICK_RETRY
        while not self._stopping.is_set():
            self.failures += 1
            try:
                self._run_session()
            except Exception as error:  # Whatever ended this session, the plant needs the next one.
                cause = self._refusal or str(error) or type(error).__name__
                if cause != self.cause or not self.failures:
                    log.warning("no %s the MQTT broker %s:%d: %s", self._name, self._host, self._port, cause)
                self.cause = cause
                # A broker that is away is tried often. One that says no is left in peace.
                is_refused = self._refusal or isinstance(error, ssl.SSLError | socket.gaierror)
                backoff = min(2 * backoff, _LONGEST_RETRY) if is_refused else _QUICK_RETRY
                self._stopping.wait(backoff if self.failures else self._pause)

    def _run_session(self) -> None:
        """Returns when asked to stop, and raises when the session ends in any other way."""
        self._refusal = ""
        client = self._new_client()
        try:
            self._connect(client, _KEEPALIVE)
            deadline = time.monotonic() + _HANDSHAKE
            while not self._stopping.is_set():
                if (outcome := self._exchange(client)) or self._refusal:
                    raise ConnectionError(error_string(outcome))
                if not self.connected and time.monotonic() > deadline:
                    raise TimeoutError("the broker does not answer")
            self._leave(client)
        finally:
            with self._lock:
                self._accepted = self._subscribed = None
                self._note_acknowledgements()
                lost = [message for _, message in self._unacknowledged]
                self._size_limit.link_lost(max(map(packet_size, lost), default=0))
                self._owed += [message for message in lost if message.must_arrive]
                self._unacknowledged.clear()
                self._requested.clear()
            if (link := client.socket()) is not None:
                link.close()
            self._session.lost()

    def _connect(self, client: Client, keepalive: int) -> None:
        client.connect(self._host, self._port, keepalive)

    def _exchange(self, client: Client) -> MQTTErrorCode:
        outcome = client.loop(_POLL)
        self._note_acknowledgements()
        return outcome

    def _note_acknowledgements(self) -> None:
        with self._lock:
            while self._unacknowledged and self._unacknowledged[0][0].is_published():
                self._size_limit.passed(packet_size(self._unacknowledged.popleft()[1]))

    def _leave(self, client: Client) -> None:
        """Disconnects once all messages are acknowledged. Failing that, the broker sends the last will."""
        deadline = time.monotonic() + _FLUSH
        while self._unacknowledged:
            if self._exchange(client) or time.monotonic() > deadline:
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

    def _new_client(self, **options: Any) -> Client:
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=self._broker.protocol,
            reconnect_on_failure=False,
            **options,
        )
        self._secure(client)
        if not self._session.listens_only:
            will = self._session.will()
            client.will_set(will.topic, will.payload, QOS, will.retain)
        client.max_inflight_messages_set(0)
        client.max_queued_messages_set(_MAX_UNACKNOWLEDGED)
        client.on_socket_open = _tune_socket
        # With this set, publish() wakes our thread instead of writing to the socket beside it.
        client.on_socket_register_write = lambda *_: None
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        return client

    def _subscribe(self, client: Client, topics: list[str]) -> None:
        with self._lock:
            self._requested[client.subscribe([(topic, QOS) for topic in topics])[1]] = topics

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, stated: Any) -> None:
        if reason.is_failure:
            self._refusal = f"it refused the connection: {reason}"
            return
        with self._lock:
            self._accepted = client
            self._size_limit.state(getattr(stated, "MaximumPacketSize", None))
            self._subscribe(client, self._subscriptions)

    def _on_subscribe(
        self, client: Client, _data: Any, packet: int, codes: list[ReasonCode], _more: Any
    ) -> None:
        with self._lock:
            topics = self._requested.pop(packet)
        refused = [topic for topic, code in zip(topics, codes, strict=True) if code.is_failure]
        if refused:
            self._refusal = f"it refused the subscription to {', '.join(refused)}"
            return
        if self.connected:
            return
        self.failures = 0
        with self._lock:
            self._subscribed = client
            self._session.ready()
            # Small messages first, since one that is too large takes those behind it down with it.
            owed, self._owed = self._owed, []
            for message in (*owed, *sorted(self._retained.values(), key=packet_size)):
                self.publish(message)
        log.info("opened a %s the MQTT broker %s:%d", self._name, self._host, self._port)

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
