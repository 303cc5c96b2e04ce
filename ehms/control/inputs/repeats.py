"""Recognises a retained message that has been taken in before.

A broker sends its retained message to each new subscription, even if a plain message has cancelled or
replaced it since. Its first delivery is not marked as retained, so every message must be remembered.
"""

from ehms.history.recorder import Recorder
from ehms.plugin.messages import Delivery
from ehms.series.clock import Instant

_DOCUMENT = "deliveries"
# The messages that are remembered for each topic, apart from the last one that came marked as retained.
_MOST_MESSAGES = 2000
_MOST_TOPICS = 1000


class Repeats:
    def __init__(self, record: Recorder) -> None:
        self.record = record
        saved = (record.history.load(_DOCUMENT) or (0, {}))[1]
        self._recent: dict[str, list[str]] = saved.get("recent", {})
        self._retained: dict[str, str] = saved.get("retained", {})
        self._refused: dict[str, str] = {}

    def is_repeat(self, delivery: Delivery) -> bool:
        topic = delivery.topic
        known = (self._retained.get(topic), self._refused.get(topic), *self._recent.get(topic, ()))
        return delivery.retained and delivery.digest in known

    def remember(self, now: Instant, delivery: Delivery) -> None:
        topic, digest = delivery.topic, delivery.digest
        if digest in (self._retained.get(topic), self._refused.get(topic)) and delivery.retained:
            return
        if delivery.retained:
            self._retained[topic] = digest
        earlier = [other for other in self._recent.pop(topic, ()) if other != digest]
        self._recent[topic] = [*earlier, digest][-_MOST_MESSAGES:]
        if len(self._recent) > _MOST_TOPICS:
            oldest = next(iter(self._recent))
            del self._recent[oldest]
            self._retained.pop(oldest, None)
        self.record.save(_DOCUMENT, now, {"recent": self._recent, "retained": self._retained})

    def refuse(self, delivery: Delivery) -> None:
        """It is tried again after a reload or a restart, since the site file may have been corrected."""
        if delivery.retained and len(self._refused) < _MOST_TOPICS:
            self._refused[delivery.topic] = delivery.digest
