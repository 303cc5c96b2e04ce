"""The parts of the site file that concern the service, and not the plan."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ehms.series.calendar import parse_clock
from ehms.series.clock import DAY, HOUR, find_zone
from ehms.series.files.hints import DateOrder
from ehms.spec.base import Name, Spec, SpecError
from ehms.spec.fields import Count, PositiveSeconds, Seconds, Text, Unit, measured_in, one_or_more, written_as
from ehms.spec.secret import Secret

Kept = Annotated[float, measured_in("s"), written_as("30 d"), Field(ge=HOUR)]


class KeepSpec(Spec):
    """How long things are kept. The meter's means, prices, limits and overrides are kept for ever."""

    samples: Kept = 14 * DAY
    """Telemetry as it came. Of the meter's, one sample a minute then stays. Default: 14 d."""
    summaries: Kept = 730 * DAY
    """The quarter-hourly means of telemetry, and alarms that have cleared. Default: 730 d."""
    plans: Kept = 30 * DAY
    """Cycles, setpoints and their answers. Default: 30 d."""


def _time_of_day(text: str) -> str:
    parse_clock(text)
    return text


class BackupSpec(Spec):
    """A daily copy of the history, which the service makes."""

    folder: str = Field("backups", min_length=1)
    """Where the copies go. A relative path starts where that of `database` does."""
    at: Annotated[Text, AfterValidator(_time_of_day)] = "03:00"
    """The time of day on the site's clock."""
    keep: Annotated[Count, Field(ge=1)] = 7
    """How many copies are kept."""


class HistorySpec(Spec):
    """Where everything is recorded."""

    database: str = Field("ehms.db", min_length=1)
    """A SQLite file, relative to the site file, or a database URL."""
    password: Secret | None = None
    """The password of the user in the database URL."""
    keep: KeepSpec = KeepSpec()
    backup: BackupSpec | None = None
    """Default: no scheduled backup."""


class SignalRule(Spec):
    """The conditions under which a signal's samples are trusted."""

    stale_after: PositiveSeconds | None = None
    """Default: `control.stale_after`."""
    fresh_with: str | None = None
    """For a signal that is sent only when it changes: the signal of the same gateway that shows it alive."""
    min: float | None = None
    """A sample below this, in the signal's unit, is set aside."""
    max: float | None = None


class GuardSpec(Spec):
    """Sheds load between plans, before a meter interval passes a limit or the month's peak."""

    shed: Annotated[list[Name], one_or_more(str)] = Field(default_factory=list)
    """What may be shed, first to last."""
    hold: Seconds = 300.0
    """The least time before a machine is restored. Default: 5 min."""
    ride_through: Seconds = 20.0
    """How long an unlisted load must last before a machine is stopped for it. Default: 20 s."""
    balance: bool = True
    """Whether batteries and curtailable generators keep the export limit, and a charge yields to a limit."""


class WebSpec(Spec):
    """The console, its API, /healthz and /metrics."""

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8642
    token: Secret | None = None
    """Needed for every write, and for everything unless the host is the loopback."""

    @model_validator(mode="after")
    def _guarded_beyond_the_loopback(self) -> Self:
        if not self.is_loopback and self.token is None:
            raise SpecError("needs a 'token', as others can reach it", "host")
        return self

    @property
    def is_loopback(self) -> bool:
        return self.host in ("127.0.0.1", "::1", "localhost")


class OrdersFileSpec(Spec):
    """A table with a row for each order. It is read again whenever it changes."""

    file: str
    """A CSV or xlsx file, relative to the site file."""
    columns: dict[Literal["id", "store", "amount", "unit", "due", "time", "priority", "status"], str] = Field(
        default_factory=dict
    )
    """The file's own header for a column, where that is not a usual one."""
    store: Name | None = None
    """The store that all its orders are for, in place of a column."""
    unit: Unit | None = None
    """The unit of the amounts for which the file states none. Without it, that is the store's."""
    timezone: Annotated[str, AfterValidator(lambda name: find_zone(name).key)] | None = None
    """The clock of the due times for which the file states none. Without it, that is the site's."""
    open_statuses: list[str] = Field(default_factory=list)
    """Further words in the column `status` for an order that is to be made."""
    closed_statuses: list[str] = Field(default_factory=list)
    """Further words in the column `status` for an order that is not to be made."""
    sheet: str | None = None
    date_order: DateOrder | None = None
    """For dates such as 01/02/2026."""


def _from_path(written: Any) -> Any:
    return {"file": written} if isinstance(written, str) else written


OrdersFileEntry = Annotated[
    OrdersFileSpec, BeforeValidator(_from_path, json_schema_input_type=str | OrdersFileSpec)
]
