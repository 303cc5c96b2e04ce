"""Takes in what the drivers deliver: checks it, records it, and passes it to whom it concerns."""

import threading
from collections import deque

import numpy as np

from ehms.control.alarms import Alarms
from ehms.control.dispatch import Dispatcher
from ehms.control.estimator import Estimator
from ehms.control.messages import Ack, Inbound, LimitWithdrawn, Notification, Prices, Reading, Unreadable
from ehms.control.utility import Utility
from ehms.core.limit import Limit
from ehms.errors import InputError, suggest
from ehms.history.store import History
from ehms.series.clock import DAY, Instant
from ehms.site.site import Site
from ehms.units import factor

# Past prices stand in for missing ones, up to a week back.
_PRICES_KEPT = 8 * DAY


class Inbox:
    """The one thing that drivers' threads and the control loop share."""

    def __init__(self) -> None:
        self._messages: deque[Inbound] = deque()
        self.urgent = threading.Event()

    def deliver(self, message: Inbound) -> None:
        self._messages.append(message)
        if not isinstance(message, Reading | Ack | Unreadable):
            self.urgent.set()

    def __len__(self) -> int:
        return len(self._messages)

    def drain(self) -> list[Inbound]:
        return [self._messages.popleft() for _ in range(len(self._messages))]


class Intake:
    def __init__(
        self, site: Site, history: History, estimator: Estimator, dispatcher: Dispatcher, alarms: Alarms
    ) -> None:
        self.site, self.history, self.estimator = site, history, estimator
        self.dispatcher, self.alarms = dispatcher, alarms
        self.utility = Utility(history, estimator.time)
        self.prices = history.prices(estimator.time - _PRICES_KEPT)
        self.file_faults: dict[str, str] = {}

    def take(self, now: Instant, messages: list[Inbound]) -> list[str]:
        """Returns the reasons for a fresh plan."""
        readings = [m for m in messages if isinstance(m, Reading) and self._take_reading(now, m)]
        self.history.add_telemetry([(r.asset, r.signal, r.time, r.value, r.good) for r in readings])
        reasons = []
        for message in messages:
            match message:
                case Ack():
                    self.history.add_ack(
                        now, message.asset, message.setpoint_id, message.accepted, message.reason
                    )
                    self.dispatcher.acknowledge(message)
                case Limit() if self.utility.receive(now, message):
                    reasons.append("new limit")
                case LimitWithdrawn() if self.utility.withdraw(now, message.id):
                    reasons.append("limit withdrawn")
                case Prices() if self._take_prices(now, message):
                    reasons.append("new prices")
                case Notification() if self._take_notification(now, message):
                    reasons.append(message.topic)
                case Unreadable():
                    self.alarms.note(
                        now, "unreadable", f"a message on {message.source} was ignored: {message.cause}"
                    )
        return reasons + self._reread_files()

    def _take_reading(self, now: Instant, reading: Reading) -> bool:
        signals = self.estimator.signals
        if (reading.asset, reading.signal) not in signals:
            name = f"{reading.asset}/{reading.signal}"
            hint = suggest(name, ["/".join(key) for key in signals]).split("; choose")[0]
            self.alarms.note(now, "unknown-signal", f"the site has no signal '{name}'{hint}")
            return False
        if reading.good:
            self.estimator.take(reading, now)
        return True

    def _take_notification(self, now: Instant, message: Notification) -> bool:
        before = self.estimator.states
        try:
            self.estimator.states = self.site.notified(now, before, message.topic, message.body)
        except InputError as error:
            cause = "; ".join(str(error).splitlines()[:3])
            self.alarms.note(now, "unreadable", f"a message on {message.topic} was ignored: {cause}")
            return False
        self.history.add_notice(now, message.topic, message.body)
        return self.estimator.states != before

    def _take_prices(self, now: Instant, prices: Prices) -> bool:
        try:
            series = prices.series.scaled(factor(prices.unit, f"{self.site.currency}/kWh"))
        except InputError as error:
            self.alarms.note(now, "unreadable", f"prices were ignored: {error}")
            return False
        merged = self.prices.overlaid(series)
        if np.array_equal(self.prices.at(merged.starts), merged.values):
            return False
        self.history.add_prices(now, series)
        self.prices = merged.during(now - _PRICES_KEPT, np.inf)
        return True

    def _reread_files(self) -> list[str]:
        reasons = []
        for name, file in self.site.files().items():
            try:
                if file.refresh():
                    reasons.append(f"{file.path.name} changed")
                    self.file_faults.pop(name, None)
            except InputError as error:
                self.file_faults[name] = f"{error}; its earlier values stay in use"
        return reasons
