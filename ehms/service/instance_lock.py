"""Keeps two copies of the service from commanding one plant, even if each has a history of its own."""

import secrets
import time
from collections.abc import Mapping

from ehms.control.inputs.inbox import Inbox
from ehms.errors import NoResultError
from ehms.plugin.driver import Driver, Relay
from ehms.plugin.messages import STANDING, Outbound, Report, Setpoint

# Seconds between two announcements of presence.
_EVERY = 1.0
# Seconds that a new copy listens for another before it sends anything else.
_LISTENING = 3.0
# Seconds after that for which the first setpoints wait for the messages that a broker has kept.
_CATCHING_UP = 4.0


class InstanceLock:
    """Each copy says every second that it is there. A newcomer listens before it does anything else."""

    def __init__(self, inbox: Inbox) -> None:
        self.inbox, self.instance, self.established = inbox, secrets.token_hex(8), False
        self.has_caught_up = False
        """Whether the limits that came while no copy ran are in the inbox, so that setpoints may go out."""
        self._said = self._unestablished = time.monotonic()
        self._listening_since: float | None = None

    def watch(self, drivers: Mapping[str, Driver]) -> None:
        """Raises if this copy must give way."""
        now, hearing = time.monotonic(), [driver for driver in drivers.values() if driver.hears_rivals]
        while self.inbox.rivals:
            rival = self.inbox.rivals.popleft()
            if (rival.established, rival.instance) > (self.established, self.instance):
                raise NoResultError("another copy of the service runs for this site; this one stops")
        if not all(driver.connected for driver in hearing):
            self._listening_since = None
        elif self._listening_since is None:
            self._listening_since = now
        self.established |= not hearing or now - (self._listening_since or now) >= _LISTENING
        if self.established:
            for driver in drivers.values():
                driver.take_charge()
            is_overdue = now - self._unestablished >= _CATCHING_UP
            self.has_caught_up |= is_overdue or all(driver.has_caught_up for driver in drivers.values())
        else:
            self._unestablished = now
        if now - self._said >= _EVERY / 2:
            self._said = now
            for driver in hearing:
                driver.send(Report("presence", {"instance": self.instance, "established": self.established}))


class Gated(Relay):
    """A driver that sends nothing until the instance lock is established."""

    def __init__(self, driver: Driver, instance_lock: InstanceLock) -> None:
        super().__init__(driver)
        self.instance_lock = instance_lock
        self._kept: dict[str, Report] = {}

    def catch_up(self) -> None:
        while self._kept and self.instance_lock.established:
            self.driver.send(self._kept.pop(next(iter(self._kept))))

    def send(self, message: Outbound) -> bool:
        self.catch_up()
        if not self.instance_lock.established and isinstance(message, Report) and message.subject in STANDING:
            self._kept[message.subject] = message
        if isinstance(message, Setpoint) and not self.instance_lock.has_caught_up:
            return False
        return self.instance_lock.established and self.driver.send(message)
