"""The contract of a driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Any, ClassVar

from ehms.plugin.asset import Signal
from ehms.plugin.messages import Inbound, Key, Outbound
from ehms.series.clock import Instant
from ehms.spec.base import Spec


@dataclass(frozen=True)
class DriverContext:
    """What the service gives a driver. `deliver` is quick and safe to call from any thread."""

    site_name: str
    zone: tzinfo
    now: Callable[[], Instant]
    deliver: Callable[[Inbound], None]
    topics: tuple[str, ...] = ()
    """The topics on which the site's assets take notifications."""
    folder: Path = Path()
    """The folder to which file names in the driver's settings are relative."""
    signals: Mapping[Key, Signal] = field(default_factory=dict)
    setpoints: Mapping[Key, Signal] = field(default_factory=dict)
    currency: str = "money"
    stale_after: float = 600.0
    """The shortest time after which a silent signal is unknown."""
    commands: bool = True
    """Whether the service controls the plant. It is False in shadow mode."""
    listens_only: bool = False
    """True while the links are only being checked. The driver must then send nothing at all."""
    durable: bool = False
    """True in the service, whose record outlasts a restart. Only then may a driver deliver a `Delivery`."""


class Driver(ABC):
    """A link to the plant or the utility. `settings_type` declares its part of the site file."""

    settings_type: ClassVar[type[Spec]]
    hears_rivals: ClassVar[bool] = False
    """Whether it carries the report "presence" between copies of the service."""

    def __init__(self, settings: Any, context: DriverContext) -> None:
        self.settings = settings
        self.context = context

    @property
    @abstractmethod
    def connected(self) -> bool:
        """Whether messages can pass both ways now."""

    @property
    @abstractmethod
    def peer(self) -> str:
        """The other end, for status and alarms."""

    @property
    def faults(self) -> Mapping[str, str]:
        """What is wrong although the link is up. Each is an alarm, `driver:<name>:<key>`."""
        return {}

    def admits_anyone(self) -> bool | None:
        """Whether its broker accepts a client without credentials; None if it has no broker.

        It may block for some seconds, sends no message, and raises OSError if the broker gives no answer.
        """
        return None

    def take_charge(self) -> None:  # noqa: B027
        """No other copy of the service runs, so the driver may use what only one can. Called every second."""

    @property
    def has_caught_up(self) -> bool:
        """Whether it has delivered what its peer kept for the service. The first setpoints wait for that."""
        return True

    @abstractmethod
    def start(self) -> None:
        """Connect in the background, and keep reconnecting. It is called every second, and must not block."""

    @abstractmethod
    def send(self, message: Outbound) -> bool:
        """Pass a message on without blocking; False if it was not. A setpoint is never queued for later."""

    @abstractmethod
    def stop(self) -> None: ...


class Relay(Driver):
    """Wraps another driver. A subclass decides in `send` which messages are passed on."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    @property
    def connected(self) -> bool:
        return self.driver.connected

    @property
    def peer(self) -> str:
        return self.driver.peer

    @property
    def faults(self) -> Mapping[str, str]:
        return self.driver.faults

    @property
    def has_caught_up(self) -> bool:
        return self.driver.has_caught_up

    def take_charge(self) -> None:
        self.driver.take_charge()

    def start(self) -> None:
        self.driver.start()

    def stop(self) -> None:
        self.driver.stop()
