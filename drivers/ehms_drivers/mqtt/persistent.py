"""A second connection, whose session the broker keeps, and fills while the service is away."""

import hashlib
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, topic_matches_sub
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ehms.series.clock import DAY
from ehms_drivers.mqtt.broker import BrokerSettings
from ehms_drivers.mqtt.codec import Codec, Message
from ehms_drivers.mqtt.connection import Connection, Session

log = logging.getLogger(__name__)

_EXPIRY = int(31 * DAY)
# With this many messages unconfirmed, no more are read. The rest of a long queue waits at the broker.
_MOST_UNCONFIRMED = 200
# Subscribing again makes the broker show its retained messages, while the service still remembers them.
_SUBSCRIBE_EVERY = 500
# After this many failed attempts, or evictions of the live connection, the cause is not chance.
_TRIES = 3
# Seconds without a message after which the queue counts as empty. MQTT does not mark its end.
_QUIET = 0.3


class PersistentConnection(Connection):
    """It only listens, and acknowledges a message only when the service confirms it.

    Whenever it is down, the live connection listens to its topics instead.
    """

    _name = "persistent session at"
    _pause = 0.2

    def __init__(
        self,
        broker: BrokerSettings,
        folder: Path,
        codec: Codec,
        live: Connection,
        live_topics: list[str],
        receive: Callable[[Message, Callable[[], None]], None],
    ) -> None:
        session = Session(lambda: codec.will, self._on_ready, self._on_lost, listens_only=True)
        super().__init__(broker, folder, codec.lasting_topics, session, lambda _: None)
        # Brokers need accept only ids of up to 23 letters and digits.
        self._client_id = f"ehmsq{hashlib.sha256(codec.prefix.encode()).hexdigest()[:16]}"
        self._live, self._live_topics, self._deliver = live, live_topics, receive
        self._all_orders = codec.all_orders
        self._confirmed = threading.Condition(self._lock)
        self._received = self._unconfirmed = 0
        self._last_heard = 0.0
        self._is_kept = True
        self._live_was_up = False
        self._evictions = 0

    @property
    def fault(self) -> str | None:
        if self._evictions >= _TRIES:
            cause = "it allows this user only one connection"
        elif not self._is_kept:
            cause = "it ends each session with its connection"
        elif self.failures > _TRIES and self._live.connected:
            cause = self.cause
        else:
            return None
        return (
            f"the broker keeps no session, so a limit that is sent while the service is away is lost: {cause}"
        )

    @property
    def is_drained(self) -> bool:
        """The broker holds back further messages while some are unconfirmed."""
        return self.connected and not self._unconfirmed and time.monotonic() - self._last_heard >= _QUIET

    def _on_ready(self) -> None:
        self._last_heard = time.monotonic()
        self._evictions += self._live_was_up and not self._live.connected
        if self._evictions >= _TRIES:
            self._stopping.set()
        self._live.listen_to(self._live_topics)

    def _on_lost(self) -> None:
        self._live.listen_to(list(dict.fromkeys([*self._live_topics, *self._subscriptions])))

    def _new_client(self, **options: Any) -> Client:
        clean_session = None if self._broker.protocol == MQTTv5 else False
        return super()._new_client(clean_session=clean_session, manual_ack=True, **options)

    def _connect(self, client: Client, keepalive: int) -> None:
        self._live_was_up = self._live.connected
        if self._broker.protocol == MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _EXPIRY
            client.connect(self._host, self._port, keepalive, clean_start=False, properties=properties)
        else:
            super()._connect(client, keepalive)

    def _exchange(self, client: Client) -> MQTTErrorCode:
        with self._confirmed:
            may_read = self._confirmed.wait_for(lambda: self._unconfirmed < _MOST_UNCONFIRMED, self._pause)
        return super()._exchange(client) if may_read else client.loop_write()

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, stated: Any) -> None:
        self._is_kept = getattr(stated, "SessionExpiryInterval", _EXPIRY) > 0
        super()._on_connect(client, _data, _flags, reason, stated)

    def _on_message(self, client: Client, _data: Any, message: MQTTMessage) -> None:
        confirm = partial(self._confirm, client, message.mid, message.qos)
        with self._lock:
            self._received += 1
            self._unconfirmed += 1
        if self._received % _SUBSCRIBE_EVERY == 0:
            self._subscribe(client, self._subscriptions)
        try:
            # A session's subscriptions cannot be listed, so one from an earlier site file ends here.
            if not any(topic_matches_sub(topic, message.topic) for topic in self._subscriptions):
                client.unsubscribe([message.topic, *self._filters_for(message.topic)])
            self._deliver(Message(message.topic, bytes(message.payload), bool(message.retain)), confirm)
        except Exception:  # One bad message must not end the session, or come again with each new one.
            log.exception("an MQTT message could not be handled")
            confirm()

    def _filters_for(self, topic: str) -> list[str]:
        return [self._all_orders] if topic_matches_sub(self._all_orders, topic) else []

    def _confirm(self, client: Client, packet: int, qos: int) -> None:
        """If that connection has ended, the broker sends the message again."""
        with self._lock:
            self._unconfirmed, self._last_heard = self._unconfirmed - 1, time.monotonic()
            if client is self._accepted:
                client.ack(packet, qos)
            self._confirmed.notify()
