"""The queue through which the drivers' threads hand messages to the control loop."""

import threading
from collections import deque

from ehms.plugin.messages import Ack, Delivery, Inbound, Lost, Presence, Reading, Unreadable

# The most messages between two ticks. Samples queue apart, so that a flood of them cannot push out a limit.
MOST_SAMPLES = 50_000
MOST_OTHERS = 2000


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
        # A driver that waits for confirmations holds back by itself, and a dropped message would stall it.
        if len(queue) >= capacity and not (isinstance(message, Delivery) and message.confirm):
            self.dropped += 1
            return
        queue.append(message)
        if not routine or (isinstance(message, Ack) and not message.accepted):
            self.urgent.set()

    def __len__(self) -> int:
        return len(self._samples) + len(self._others)

    def drain(self) -> list[Inbound]:
        return [queue.popleft() for queue in (self._samples, self._others) for _ in range(len(queue))]
