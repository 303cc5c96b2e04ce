"""The top level of the site file."""

import re
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, create_model, model_validator

from ehms.errors import InputError
from ehms.feeder.spec import FeederSpec
from ehms.plugin.registry import kinds
from ehms.series.clock import DAY, HOUR, find_zone
from ehms.sitefile.operation import GuardSpec, HistorySpec, OrdersFileEntry, SignalRule, WebSpec
from ehms.spec.base import Name, Spec, SpecError
from ehms.spec.fields import (
    EITHER,
    LONG,
    NOT_BOOLEAN,
    SHORT,
    PositiveSeconds,
    Seconds,
    Share,
    Texts,
    measured_in,
    one_or_more,
    positive,
    written_as,
)
from ehms.tariff.reserve.spec import ReserveSpec
from ehms.tariff.spec import TariffSpec

Priority = Literal["bands", "limit", "production"]
SolverName = Literal["auto", "highs", "scip"]
_PRIORITIES: list[Priority] = ["bands", "limit", "production"]
_MOST_STEPS = 10_000


class ControlSpec(Spec):
    """How the site is planned and run."""

    mode: Literal["shadow", "control"] = "shadow"
    """Shadow plans and records, but sends nothing to the plant or the utility."""
    every: PositiveSeconds = 900.0
    """How often to plan. Default: 15 min."""
    step: PositiveSeconds = 900.0
    """The length of a plan's steps. Default: 15 min."""
    horizon: PositiveSeconds = DAY
    """How far a plan looks ahead. Default: 24 h."""
    look_beyond: Seconds = 2 * DAY
    """How much further the service looks, roughly, to choose the stocks at a plan's end.

    Default: 48 h, or to a week from now if shifts, windows or limits differ from day to day.
    """
    priorities: list[Priority] = _PRIORITIES
    """The order of the soft limits, most important first."""
    solver: SolverName = "auto"
    gap: Share = 0.001
    """Stop searching once the plan is proven this close to the cheapest. Default: 0.1 %."""
    curve_error: Annotated[Share, AfterValidator(positive)] = 0.001
    """How far a curve's straight pieces may be off, as a share of its highest power. Default: 0.1 %."""
    exact: bool = False
    """Also solve with the true curves, on SCIP. Slow."""
    time_limit: PositiveSeconds = 60.0
    """Stop searching after this long, with the best plan so far. Default: 60 s."""
    improve_for: Seconds = 1.0
    """How long a routine search takes; one from scratch or on new prices eight times that. Default: 1 s."""
    margin: Share = 0.02
    """The error in flows and power that the service allows for. Default: 2 %."""
    deviation: Share = 0.1
    """Plan again at once when the meter or a store is this far off the plan. Default: 10 %."""
    deadband: Annotated[Annotated[Share, SHORT] | Annotated[dict[Name, Share], LONG], EITHER] = 0.0
    """A setpoint is not changed by less than this share of its range; for all assets, or by name."""
    repeat: PositiveSeconds = 60.0
    """How often the setpoints in force are sent again. Default: 1 min."""
    stale_after: PositiveSeconds = 600.0
    """A signal that has been silent this long is unknown. Default: 10 min."""
    price_warning: Seconds = 6 * HOUR
    """Raise an alarm this long before the known prices run out; 0 for none. Default: 6 h."""
    safe_for: Seconds = 900.0
    """When no plan is left, how long safe setpoints are sent before the PLC takes over. Default: 15 min."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("step", "every"):
            seconds = getattr(self, key)
            if DAY % seconds or seconds % 1:
                raise SpecError("must divide a day evenly, such as '15 min'", key)
        if self.horizon < max(self.step, self.every):
            raise SpecError("must be at least as long as 'step' and 'every'", "horizon")
        if (steps := self.horizon / self.step) > _MOST_STEPS:
            raise SpecError(
                f"a horizon of {self.horizon / HOUR:g} h has {steps:,.0f} steps, and a plan at most "
                f"{_MOST_STEPS:,}; shorten the horizon or lengthen the step",
                "horizon" if self.step >= 60 and "horizon" in self.model_fields_set else "step",
            )
        if self.look_beyond > 14 * DAY:
            raise SpecError("must not be longer than 14 days", "look_beyond")
        if self.time_limit > DAY:
            raise SpecError("must not be longer than a day", "time_limit")
        if sorted(self.priorities) != _PRIORITIES:
            raise SpecError(f"list each of {', '.join(_PRIORITIES)} once", "priorities")
        return self

    @property
    def lateness(self) -> float:
        """Seconds by which the plant may lag behind a step boundary without it counting."""
        return min(60.0, self.step / 10)


def _known_zone(name: str) -> str:
    if re.match(r"(UTC|GMT)?\s*[-+]\s*0?[1-9]", name):
        raise InputError(f"'{name}' is an offset, not a time zone; use a name such as 'Europe/Berlin'")
    return find_zone(name).key


def _this_version(version: int) -> int:
    if version != 1:
        raise InputError(f"this release reads site files of version 1, not {version}")
    return version


class _Frame(Spec):
    version: Annotated[int, NOT_BOOLEAN, AfterValidator(_this_version)] = 1
    """The version of this file's format."""
    name: Name
    """The site's name, as used in topics."""
    description: str = ""
    timezone: Annotated[str, AfterValidator(_known_zone)]
    """The clock that tariffs, windows and deadlines follow, such as 'Europe/Berlin'."""
    control: ControlSpec = ControlSpec()
    shifts: dict[Name, Texts] = Field(default_factory=dict)
    """Windows by name, for use wherever a window is asked for."""
    efdm: Annotated[list[str], one_or_more(str)] = Field(default_factory=list)
    """EFDM flexibility spaces, as JSON files, whose loads and storages are part of the site."""
    orders: OrdersFileEntry | None = None
    """A file of orders for the stores."""
    tariff: TariffSpec
    reserve: ReserveSpec | None = None
    feeder: FeederSpec | None = None
    voltage: Annotated[float, measured_in("pu"), written_as("0.97 pu"), Field(ge=0.5, le=1.5)] = 1.0
    """Without a feeder: the voltage at which curves are taken. Default: 1 pu."""
    drivers: dict[str, dict[str, Any] | None] = Field(default_factory=lambda: {"mqtt": None}, min_length=1)  # type: ignore[arg-type]
    """Each link to the plant or the utility, with its settings. Default: MQTT on this machine."""
    history: HistorySpec = HistorySpec()
    signals: dict[str, SignalRule] = Field(default_factory=dict)
    """Rules by signal, such as 'mill/on'; '*' stands for any letters."""
    guard: GuardSpec = GuardSpec()
    web: WebSpec = WebSpec()


# No kind can take over a key that the site file has already.
SECTIONS = {section: kind for section, kind in kinds().items() if section not in _Frame.model_fields}

if TYPE_CHECKING:
    SiteSpec = _Frame
else:
    SiteSpec = create_model(
        "SiteSpec",
        __base__=_Frame,
        __module__=__name__,
        __doc__="An ehms site file.",
        **{
            section: (dict[Name, kind.spec], {}) if kind.named else (list[kind.spec], [])
            for section, kind in SECTIONS.items()
        },
    )
