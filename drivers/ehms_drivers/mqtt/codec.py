"""The MQTT contract: topics and payloads to messages, and back. It knows nothing of connections."""

import json
import math
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from typing import Any

from pydantic_core import to_json

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.plugin.messages import (
    ORDERS,
    STANDING,
    Ack,
    Forecast,
    Inbound,
    LimitWithdrawn,
    Notification,
    Outbound,
    Presence,
    Prices,
    Reading,
    Report,
    Unreadable,
    UnreadableLimit,
    UnreadableOrder,
)
from ehms.series.clock import Instant, iso
from ehms.series.intervals import Series
from ehms_drivers.mqtt.payload import MAX_BYTES, Fields, parse

_OPC_GOOD = 192
_LONGEST_ID = 1000


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    retain: bool = False
    expires_in: float | None = None
    qos: int = 1
    this_session_only: bool = False
    is_report: bool = False
    """Whether it is a JSON object that may be cut down if the broker does not take its size."""
    must_arrive: bool = False
    """Whether it is sent again if the link is lost before the broker has acknowledged it."""


@dataclass(frozen=True)
class Codec:
    prefix: str
    zone: tzinfo
    now: Callable[[], Instant]
    topics: tuple[str, ...] = ()

    @property
    def live_topics(self) -> list[str]:
        """The topics whose messages must never come late. An override may say 'for', counted from now."""
        # '#' rather than '+', so that a topic of the wrong depth is received and reported.
        topics = ["telemetry/#", "ack/#", "presence", *{"override"}.intersection(self.topics)]
        return [f"{self.prefix}/{topic}" for topic in topics]

    @property
    def lasting_topics(self) -> list[str]:
        """The topics whose messages state their own times, and so are still of use when they come late."""
        topics = ["ldc/limit", "prices", "forecast/#", *self.topics]
        full = (
            self.all_orders if t.startswith(ORDERS) else f"{self.prefix}/{t}"
            for t in topics
            if t != "override"
        )
        return list(dict.fromkeys(full))

    @property
    def all_orders(self) -> str:
        """All are heard, so that an order for a store that does not exist is refused, and not lost unseen."""
        return f"{self.prefix}/{ORDERS}#"

    @property
    def will(self) -> Message:
        return self.encode(Report("status", {"state": "offline"}))

    def decode(self, message: Message) -> Inbound | None:
        """None for an empty payload, which only clears a topic, a retained presence and our own answers."""
        if not message.payload:
            return None
        path = unicodedata.normalize("NFC", message.topic.removeprefix(f"{self.prefix}/"))
        try:
            match path.split("/"):
                case ["telemetry", asset, signal] if asset and signal:
                    return self._reading(asset, signal, parse(message.payload), message.retain)
                case ["ack", asset] if asset:
                    return _ack(asset, Fields(parse(message.payload)))
                case ["ldc", "limit"]:
                    return _limit(Fields(parse(message.payload)))
                case ["prices"]:
                    return _prices(Fields(parse(message.payload)), self.zone)
                case ["forecast", asset, name] if asset and name:
                    given = _prices(Fields(parse(message.payload)), self.zone)
                    return Forecast(asset, name, given.unit, given.series)
                case ["forecast", *_]:
                    raise InputError("expected the topic forecast/<asset>/<input>")
                case ["presence"]:
                    fields = Fields(parse(message.payload))
                    if message.retain:
                        return None
                    return Presence(fields.text("instance"), fields.boolean("established"))
                case ["override"] if message.retain:
                    raise InputError(
                        "a retained override would come back with every restart; send it without"
                    )
                case ["orders", *_]:
                    body = parse(message.payload)
                    is_answer = path == "orders/response" and isinstance(body, dict) and "accepted" in body
                    return None if is_answer else Notification(path if "/" in path else ORDERS, body)
                case _ if path in self.topics:
                    return Notification(path, parse(message.payload))
                case _:
                    raise InputError("expected the topic telemetry/<asset>/<signal> or ack/<asset>")
        except InputError as error:
            if path == "ldc/limit":
                return UnreadableLimit(message.topic, str(error), _id_of(message.payload))
            if path.startswith(ORDERS):
                return UnreadableOrder(message.topic, str(error), path.removeprefix(ORDERS))
            return Unreadable(message.topic, str(error))

    def encode(self, message: Outbound) -> Message:
        """JSON has no NaN or infinity: in a report they become null, in a setpoint they are a ValueError."""
        if isinstance(message, Report):
            payload = to_json(message.body, inf_nan_mode="null", fallback=_from_numpy)
            return Message(
                f"{self.prefix}/{message.subject}",
                payload,
                retain=message.subject in STANDING,
                is_report=True,
                must_arrive=message.subject.startswith(("ldc/", ORDERS)),
            )
        body = {
            "id": message.id,
            "plan": message.plan,
            "valid_from": iso(message.valid_from, self.zone),
            "valid_until": iso(message.valid_until, self.zone),
            "values": message.values,
        }
        written = json.dumps(body, allow_nan=False, ensure_ascii=False, default=_from_numpy)
        return Message(
            f"{self.prefix}/setpoint/{message.asset}",
            written.encode(),
            expires_in=message.valid_until - self.now(),
        )

    def _reading(self, asset: str, signal: str, document: Any, retained: bool) -> Reading:
        sample = Fields(document if isinstance(document, dict) else {"value": document})
        if sample["value"] is None:
            value = math.nan
        else:
            value = float(sample["value"]) if isinstance(sample["value"], bool) else sample.number("value")
        good = not math.isnan(value) and ("quality" not in sample or is_good(sample["quality"]))
        if sample.given("time"):
            return Reading(asset, signal, value, sample.time("time"), good)
        # A retained sample without a time may be of any age, so it does not count as good.
        return Reading(asset, signal, value, self.now(), good and not retained, good and retained)


def is_good(quality: Any) -> bool:
    if isinstance(quality, str):
        return quality.lower() == "good"
    return quality is True or quality == _OPC_GOOD


def _ack(asset: str, fields: Fields) -> Ack:
    reason = fields.text("reason") if fields.given("reason") else ""
    return Ack(asset, fields.identifier("id"), fields.boolean("accepted"), reason)


def _limit(fields: Fields) -> Limit | LimitWithdrawn:
    limit_id = fields.identifier("id")
    if fields.given("cancel") and fields.boolean("cancel"):
        return LimitWithdrawn(limit_id)
    start, end = _span(fields)
    if (limit_kw := fields.number("limit_kw")) < 0:
        raise InputError(f"'limit_kw' must be 0 or more, not {limit_kw:g}")
    return Limit(limit_id, start, end, limit_kw)


def _id_of(payload: bytes) -> str | None:
    """The id of a message that was refused. It is read leniently, so that the sender can be answered."""
    with suppress(ValueError, RecursionError, InputError):
        limit_id = Fields(json.loads(payload[:MAX_BYTES])).identifier("id")
        return limit_id if len(limit_id) <= _LONGEST_ID else None
    return None


def _prices(fields: Fields, zone: tzinfo) -> Prices:
    if not (unit := fields.text("unit").strip()):
        raise InputError("'unit' is empty; give one such as EUR/MWh")
    intervals = []
    for number, document in enumerate(fields.items("intervals"), start=1):
        try:
            interval = Fields(document)
            value = math.nan if interval["value"] is None else interval.number("value")
            intervals.append((*_span(interval), value))
        except InputError as error:
            raise InputError(f"interval {number}: {error}") from None
    for (_, end, _), (start, _, _) in pairwise(sorted(intervals)):
        if start < end:
            raise InputError(f"two intervals overlap at {iso(start, zone)}")
    known = [interval for interval in intervals if not math.isnan(interval[2])]
    if not known:
        raise InputError("no interval has a value")
    return Prices(unit, Series.of(known))


def _span(fields: Fields) -> tuple[Instant, Instant]:
    start, end = fields.time("start"), fields.time("end")
    if end <= start:
        raise InputError("'end' must be after 'start'")
    return start, end


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise ValueError(f"a {type(value).__name__} cannot be written as JSON")
    return value.tolist()
