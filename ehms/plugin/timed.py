"""A quantity that may vary in time: a constant, a profile, a calendar, a file or a live signal."""

import os
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.series.calendar import DAY_MINUTES, Recurring, Window, parse_clock
from ehms.series.clock import find_zone, parse_time
from ehms.series.files.hints import DateOrder, Hints, Stamps
from ehms.series.polled import Polled
from ehms.series.sources import File, Live, Points, Rotation, Schedule, Source
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import EITHER, LONG, SHORT, Seconds, Signed, Text, Texts, Unit
from ehms.spec.secret import Secret
from ehms.units import Quantity, factor, offset

_FORMS = ("daily", "days", "weekly", "periods", "points", "file", "url", "live")


def _day_shape(written: Any) -> str:
    return "<mapping>" if isinstance(written, dict) else "<list>" if isinstance(written, list) else "<short>"


DayProfile = Annotated[
    Annotated[Signed, SHORT]
    | Annotated[list[Signed], Field(min_length=1), Tag("<list>")]
    | Annotated[dict[str, Signed], Field(min_length=1), LONG],
    Discriminator(_day_shape),
]


class PeriodSpec(Spec):
    when: Texts
    """One or more windows, such as 'jun-sep mon-fri 11:00 .. 17:00'."""
    value: Signed


class Varying(Spec):
    """Give one of daily, days, weekly, periods, points, file and url; or live; or both."""

    daily: DayProfile | None = None
    """Values that divide the day evenly, or a value from each time of day on."""
    days: Annotated[list[DayProfile], Field(min_length=1)] | None = None
    """Daily profiles that take turns, from the day on which the site is first planned."""
    weekly: dict[str, DayProfile] | None = None
    """A daily profile or a constant for each group of weekdays, such as 'mon-fri'."""
    periods: list[PeriodSpec] | None = None
    """A calendar. Where periods overlap, the first one listed holds."""
    points: Annotated[list[tuple[Text, Signed]], Field(min_length=2)] | None = None
    """Pairs of a date and time, and a value, joined by straight lines."""
    file: str | None = None
    """A series file, relative to the site file."""
    url: Annotated[str, Field(pattern="^https?://")] | None = None
    """The URL of a series file. It may hold {today}, {tomorrow:%Y%m%d} and the like, and {token}."""
    every: Annotated[Seconds, Field(ge=10)] | None = None
    """How often the URL is fetched. Default: 15 min."""
    token: Secret | None = None
    column: str | None = None
    """Which column of the file, where it has several."""
    where: dict[str, str | int] | None = None
    """Per column, the value of the rows to read, where the file holds several series."""
    timezone: str | None = None
    """The zone of the file's times that have no offset. Default: the publisher's, or else the site's."""
    stamps: Stamps | None = None
    """Whether the file's times are the starts or the ends of intervals."""
    date_order: DateOrder | None = None
    sheet: str | None = None
    live: Literal[True] | None = None
    """Read the value from a signal, and forecast it from its past. Any other form is the first forecast."""
    otherwise: Signed | None = None
    """The value outside all periods, or while a live signal is silent."""
    unit: Unit | None = None
    """The unit of values that are written without one."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = [form for form in _FORMS if getattr(self, form) is not None]
        forms = forms[:-1] if self.live and len(forms) > 1 else forms
        if len(forms) != 1:
            raise InputError(f"give exactly one of {', '.join(_FORMS)}")
        if forms[0] in ("periods", "points", "live") and self.otherwise is None:
            raise InputError(f"'{forms[0]}' needs 'otherwise', the value at all other times")
        if forms[0] in ("daily", "days", "file", "url") and self.otherwise is not None:
            raise SpecError(f"has no meaning with '{forms[0]}'", "otherwise")
        for key in ("column", "where", "timezone", "stamps", "date_order", "sheet", "every", "token"):
            form = "url" if key in ("every", "token") else "file"
            if getattr(self, key) is not None and forms[0] not in (form, "url"):
                raise SpecError(f"has no meaning without '{form}'", key)
        return self


Timed = Annotated[Annotated[Signed, SHORT] | Annotated[Varying, LONG], EITHER]


def written_unit(timed: Quantity | Varying) -> str | None:
    """The unit that the site file uses for a quantity."""
    if isinstance(timed, Quantity):
        return timed.unit or None
    days = [timed.daily, *(timed.days or ()), *(timed.weekly or {}).values()]
    values = [timed.otherwise, *(value for day in days if day for _, _, value in _from_each_time(day))]
    return timed.unit or next((value.unit for value in values if value and value.unit), None)


def _from_each_time(day: DayProfile) -> list[tuple[int, tuple[str | int, ...], Quantity]]:
    """The minute from which each value of a day holds, with its key."""
    if isinstance(day, Quantity):
        return [(0, (), day)]
    if isinstance(day, list):
        minutes, rest = divmod(DAY_MINUTES, len(day))
        if rest or (minutes % 60 and 60 % minutes):  # 20 values are a miscount, not 72 min each
            raise InputError(f"{len(day)} values do not fit the hours of a day; hourly values are 24")
        return [(i * DAY_MINUTES // len(day), (i,), value) for i, value in enumerate(day)]
    changes: dict[int, tuple[int, tuple[str | int, ...], Quantity]] = {}
    for key, value in day.items():
        with at(key):
            minute = parse_clock(key) % DAY_MINUTES
            if minute in changes:
                raise InputError("this time of day is given twice")
            changes[minute] = (minute, (key,), value)
    return [changes[minute] for minute in sorted(changes)]


class _Binder:
    def __init__(self, spec: Varying, unit: str, context: Context, signed: bool) -> None:
        self.spec, self.unit, self.context, self.signed = spec, unit, context, signed

    def value(self, quantity: Quantity, *path: str | int) -> float:
        with at(*path):
            if quantity.value < 0 and not self.signed:
                raise InputError(f"{quantity} must not be negative")
            return Quantity(quantity.value, quantity.unit or self.spec.unit or "").to(self.unit)

    def day(self, profile: DayProfile, days: Recurring) -> list[tuple[Window, float]]:
        changes = [(minute, self.value(value, *key)) for minute, key, value in _from_each_time(profile)]
        changes.insert(0, (0, changes[-1][1]))  # the evening's value holds until the first change
        ends = [minute for minute, _ in changes[1:]] + [DAY_MINUTES]
        return [
            (replace(days, opens=opens, closes=closes), value)
            for (opens, value), closes in zip(changes, ends, strict=True)
        ]

    def week(self, profiles: dict[str, DayProfile]) -> list[tuple[Window, float]]:
        periods, covered = [], set[int]()
        for key, profile in profiles.items():
            with at(key):
                days = Recurring.parse(key)
                if days != Recurring(weekdays=days.weekdays) or days.weekdays & covered:
                    raise InputError("name weekdays only, each of them once")
                periods += self.day(profile, replace(days, holidays=self.context.holidays))
                covered |= days.weekdays
        if len(covered) < 7 and self.spec.otherwise is None:
            raise InputError("some weekdays have no value; add them, or give 'otherwise'")
        return periods

    def schedule(self) -> Schedule:
        spec, periods = self.spec, []
        if spec.daily is not None:
            with at("daily"):
                periods = self.day(spec.daily, Recurring())
        if spec.weekly is not None:
            with at("weekly"):
                periods = self.week(spec.weekly)
        for index, period in enumerate(spec.periods or []):
            value = self.value(period.value, "periods", index, "value")
            with at("periods", index, "when"):
                periods += [(window, value) for window in self.context.windows(period.when)]
        otherwise = self.value(spec.otherwise, "otherwise") if spec.otherwise else 0.0
        return Schedule(otherwise, self.context.zone, periods)

    def rotation(self, profiles: list[DayProfile]) -> Rotation:
        days = []
        for index, profile in enumerate(profiles):
            with at("days", index):
                days.append(Schedule(0.0, self.context.zone, self.day(profile, Recurring())))
        return Rotation(days)

    def points(self, points: list[tuple[str, Quantity]], otherwise: float) -> Points:
        times: list[float] = []
        for index, (time, _) in enumerate(points):
            with at("points", index):
                times.append(parse_time(time, self.context.zone))
                if index and times[-1] < times[-2]:
                    raise InputError("list the points in the order of their times")
        values = [self.value(value, "points", index) for index, (_, value) in enumerate(points)]
        return Points(np.array(times), np.array(values), otherwise)

    def written(self) -> Schedule | Rotation | Points:
        with at("unit"):
            factor(self.spec.unit or self.unit, self.unit)
        schedule = self.schedule()
        source: Schedule | Rotation | Points = schedule
        if self.spec.days:
            source = self.rotation(self.spec.days)
        elif self.spec.points:
            source = self.points(self.spec.points, schedule.otherwise)
        return replace(source, inner_unit=self.unit, signed=self.signed)

    def file(self) -> File:
        spec, folder = self.spec, self.context.folder or Path()
        with at("timezone"):
            zone = find_zone(spec.timezone) if spec.timezone else None
        where = {key: str(value) for key, value in (spec.where or {}).items()}
        hints = Hints(spec.column, where, zone, spec.stamps, spec.date_order, spec.sheet)
        reading = (self.context.zone, self.unit, spec.unit, hints, self.signed)
        source = File(folder / os.path.expanduser(spec.file or ""), *reading)  # noqa: PTH111 (Path may raise)
        if spec.url:
            cache_folder = Path(os.environ.get("STATE_DIRECTORY") or folder)
            copy = cache_folder / f"{zlib.crc32(spec.url.encode()):08x}.fetched"
            token = partial(spec.token.reveal, folder) if spec.token else None
            source = Polled(copy, *reading, url=spec.url, every=spec.every or 900.0, token=token)
        if self.context.folder is not None and self.context.reads_series:
            with at("url" if spec.url else "file"):
                source.load()
        if source.stated_unit and spec.unit:
            with at("unit"):
                if factor(source.stated_unit, spec.unit) != 1:
                    raise InputError(f"{source.path} says that it is in {source.stated_unit}")
        return source


def bind(timed: Quantity | Varying, unit: str, context: Context, signed: bool = False) -> Source:
    """The source of a quantity's values, converted to `unit`."""
    if isinstance(timed, Quantity):
        value = _Binder(Varying(daily=0), unit, context, signed).value(timed)
        return Schedule(value, context.zone, inner_unit=unit, signed=signed)
    binder = _Binder(timed, unit, context, signed)
    source = binder.file() if timed.file is not None or timed.url else binder.written()
    if not timed.live:
        return source
    signal_unit = written_unit(timed) or unit
    with at("unit"):
        scale = factor(signal_unit, unit), offset(signal_unit, unit)
    return Live(source, signal_unit, *scale, inner_unit=unit, signed=signed)
