"""The contract of a driver, and how drivers are found."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, ClassVar

from ehms.control.messages import Inbound, Key, Outbound
from ehms.core.asset import Signal
from ehms.errors import InputError, suggest
from ehms.series.clock import Instant
from ehms.site.site import Site
from ehms.site.validation import validate
from ehms.spec.base import Spec


@dataclass(frozen=True)
class DriverContext:
    """What the service gives a driver. `deliver` is quick and safe to call from any thread."""

    site_name: str
    zone: tzinfo
    now: Callable[[], Instant]
    deliver: Callable[[Inbound], None]
    topics: tuple[str, ...] = ()
    """Those on which the site's assets take notifications."""
    folder: Path = Path()
    """Where the files that its settings name lie."""
    signals: Mapping[Key, Signal] = field(default_factory=dict)
    setpoints: Mapping[Key, Signal] = field(default_factory=dict)
    currency: str = "money"
    stale_after: float = 600.0
    """The shortest time after which a silent signal is unknown."""
    commands: bool = True
    """False in shadow mode."""
    listens_only: bool = False
    """For a check of the links: nothing at all may be sent."""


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

    @abstractmethod
    def start(self) -> None:
        """Connect in the background, and keep reconnecting. It is called every second, and must not block."""

    @abstractmethod
    def send(self, message: Outbound) -> bool:
        """Pass a message on without blocking; False if it was not. A setpoint is never queued for later."""

    @abstractmethod
    def stop(self) -> None: ...


class Relay(Driver):
    """Stands for another driver. A subclass says what is sent."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    @property
    def connected(self) -> bool:
        return self.driver.connected

    @property
    def peer(self) -> str:
        return self.driver.peer

    def start(self) -> None:
        self.driver.start()

    def stop(self) -> None:
        self.driver.stop()


def driver_names() -> list[str]:
    return sorted(entry_points(group="ehms.drivers").names)


def driver_type(name: str) -> type[Driver]:
    try:
        loaded: type[Driver] = entry_points(group="ehms.drivers")[name].load()
    except ImportError as error:
        raise InputError(f"the driver '{name}' lacks a package ({error}); install ehms[{name}]") from None
    return loaded


def driver_settings(site: Site) -> dict[str, Spec]:
    """Each driver's part of the site file, checked by that driver's own spec."""
    settings = {}
    for name, written in site.spec.drivers.items():
        if name not in driver_names():
            cause = f"no such driver is installed{suggest(name, driver_names())}"
            raise InputError(site.document.describe(("drivers", name), cause))
        settings[name] = validate(
            driver_type(name).settings_type, written or {}, site.document, ("drivers", name)
        )
    return settings


def make_drivers(
    site: Site, now: Callable[[], Instant], deliver: Callable[[Inbound], None], listens_only: bool = False
) -> dict[str, Driver]:
    setpoints = {(asset.name, name): own for asset in site.commanded for name, own in asset.setpoints.items()}
    topics, drivers = (*site.topics, "override"), {}
    context = DriverContext(
        site.name,
        site.zone,
        now,
        deliver,
        topics,
        site.folder,
        site.signals(),
        setpoints,
        site.currency,
        min(rule.stale_after or 0 for rule in site.signal_rules().values()),
        site.control.mode == "control",
        listens_only,
    )
    for name, settings in driver_settings(site).items():
        try:
            drivers[name] = driver_type(name)(settings, context)
        except InputError as error:
            raise InputError(
                site.document.describe(("drivers", name, *getattr(error, "path", ())), str(error))
            ) from None
    return drivers
