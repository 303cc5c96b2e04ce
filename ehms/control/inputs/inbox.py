"""The one thing that drivers' threads and the control loop share."""

import threading
from collections import deque

from ehms.plugin.messages import Ack, Inbound, Lost, Presence, Reading, Unreadable

# Per tick of a second. Each sort has its own room, so that a flood of samples cannot cost a limit.
MOST_SAMPLES, MOST_OTHERS = 50_000, 1000


class Inbox:
    def __init__(self) -> None:
        self._samples: deque[Inbound] = deque()
        self._others: deque[Inbound] = deque()
        self.rivals: deque[Presence] = deque(maxlen=10)
        self.urgent = threading.Event()
        self.received = self.dropped = 0

    def deliver(self, message: Inbound) -> None:
        if isinstance(message, Presence):
            self.rivals.append(message)
            return
        routine = isinstance(message, Reading | Lost | Ack | Unreadable)
        queue, capacity = (self._samples, MOST_SAMPLES) if routine else (self._others, MOST_OTHERS)
        self.received += 1
        if len(queue) >= capacity:
            self.dropped += 1
            return
        queue.append(message)
        if not routine:
            self.urgent.set()

    def __len__(self) -> int:
        return len(self._samples) + len(self._others)

    def drain(self) -> list[Inbound]:
        return [queue.popleft() for queue in (self._samples, self._others) for _ in range(len(queue))]
