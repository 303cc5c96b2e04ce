"""What passes between the service and its drivers, whatever the protocol."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ehms.domain.limit import Limit
from ehms.series.clock import Instant
from ehms.series.intervals import Series

Key: TypeAlias = tuple[str, str]
"""An asset and one of its signals."""
STANDING = ("plan", "alarms", "status", "reserve/offers")
"""The reports that describe a state, and so stay valid until the next one. MQTT retains them."""
ORDERS = "orders/"
"""What the topic of an asset's orders begins with."""


@dataclass(frozen=True, slots=True)
class Reading:
    """One sample of a signal, in the unit that `ehms check` lists. Booleans are 0 and 1."""

    asset: str
    signal: str
    value: float
    time: Instant
    good: bool = True
    retained: bool = False
    """Whether this is a retained MQTT sample without a time, so that its age is unknown."""


@dataclass(frozen=True)
class Ack:
    asset: str
    setpoint_id: str
    accepted: bool
    reason: str = ""


@dataclass(frozen=True)
class LimitWithdrawn:
    id: str


@dataclass(frozen=True)
class Prices:
    unit: str
    series: Series


@dataclass(frozen=True)
class Forecast:
    """A forecast that the user supplies for one of an asset's time-varying inputs."""

    asset: str
    input: str
    unit: str
    series: Series


@dataclass(frozen=True)
class Notification:
    """A JSON document on one of an asset's own topics, such as "reserve/call". The asset checks it."""

    topic: str
    body: Any


@dataclass(frozen=True)
class Unreadable:
    """A message that a driver could not understand, with where it came from and why."""

    source: str
    cause: str


@dataclass(frozen=True)
class UnreadableLimit(Unreadable):
    """The utility is owed an answer to it. `id` is None if that could not be read either."""

    id: str | None


@dataclass(frozen=True)
class UnreadableOrder(Unreadable):
    """Its sender is owed an answer."""

    asset: str


@dataclass(frozen=True)
class Presence:
    """The heartbeat of a running service, by which a second copy for the same site is detected."""

    instance: str
    established: bool


@dataclass(frozen=True)
class Lost:
    """A signal is known to be stale, as when its gateway has died."""

    asset: str
    signal: str


@dataclass(frozen=True)
class LimitsInForce:
    """Withdraws each limit whose id has this prefix and is not listed, also one from before a restart."""

    prefix: str
    ids: frozenset[str]


@dataclass(frozen=True)
class Delivery:
    """A message that a broker may deliver again: because it is retained, or until it is confirmed."""

    message: "Inbound | None"
    """None if there is nothing to do but to confirm it."""
    topic: str
    digest: str
    """It is the same for the same payload."""
    retained: bool = False
    confirm: Callable[[], None] | None = None
    """Called once the message is recorded. A driver that gives it must bound how many are unconfirmed."""


Inbound: TypeAlias = (
    Delivery
    | Lost
    | LimitsInForce
    | Presence
    | Reading
    | Ack
    | Limit
    | LimitWithdrawn
    | Prices
    | Forecast
    | Notification
    | Unreadable
)


@dataclass(frozen=True)
class Setpoint:
    id: str
    asset: str
    plan: int
    valid_from: Instant
    valid_until: Instant
    values: dict[str, Any]


@dataclass(frozen=True)
class Report:
    """A JSON document for people or the utility."""

    subject: Literal[
        "plan",
        "alarms",
        "status",
        "ldc/response",
        "ldc/forecast",
        "ldc/usage",
        "reserve/offers",
        "reserve/response",
        "override/response",
        "orders/response",
        "presence",
    ]
    body: dict[str, Any]


Outbound: TypeAlias = Setpoint | Report
