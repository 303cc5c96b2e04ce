"""Where a quantity that varies in time comes from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from ehms.errors import InputError
from ehms.series.calendar import Window, period_days, wall_clock
from ehms.series.clock import HOUR, Instant, local
from ehms.series.files import Hints, read_series
from ehms.series.grid import Array
from ehms.series.intervals import Series
from ehms.units import converts, factor, involves_money, offset


@dataclass(frozen=True, kw_only=True, eq=False)
class _Written:
    inner_unit: str = ""
    signed: bool = True


@dataclass(frozen=True)
class Schedule(_Written):
    """Values by window; where windows overlap, the first one listed holds. No windows: a constant."""

    otherwise: float
    zone: tzinfo
    periods: Sequence[tuple[Window, float]] = ()

    def series(self, start: Instant, end: Instant) -> Series:
        spans = [(*span, value) for when, value in self.periods for span in when.spans(start, end, self.zone)]
        edges = np.unique([start, end, *(edge for span in spans for edge in span[:2])])
        values = np.full(len(edges) - 1, self.otherwise, dtype=float)
        for opens, closes, value in reversed(spans):
            values[np.searchsorted(edges, opens) : np.searchsorted(edges, closes)] = value
        return Series(edges[:-1], edges[1:], values)


@dataclass(frozen=True)
class Rotation(_Written):
    """Daily profiles that take turns. The first is that of the day that holds `origin`."""

    days: Sequence[Schedule]
    origin: Instant | None = None

    def series(self, start: Instant, end: Instant) -> Series:
        zone, intervals = self.days[0].zone, []
        first = local(start if self.origin is None else self.origin, zone).date()
        for dates in period_days("day", start, end, zone):
            opens, closes = (wall_clock(date, 0, zone) for date in dates)
            intervals += self.days[(dates[0] - first).days % len(self.days)].series(opens, closes).intervals()
        return Series.of(intervals)


@dataclass(frozen=True, eq=False)
class Points(_Written):
    """Straight lines between points in time. Two points at one time make a step."""

    times: Array
    values: Array
    otherwise: float

    def series(self, start: Instant, end: Instant) -> Series:
        """In pieces of a minute at most, each with the mean of its part of the line."""
        first, last = np.clip(self.times[[0, -1]], start, end)
        minutes = np.arange(np.ceil(first / 60) * 60, last, 60)
        edges = np.unique(np.clip(np.concatenate([[start, end], self.times, minutes]), start, end))
        middles = (edges[:-1] + edges[1:]) / 2
        values = np.interp(middles, self.times, self.values, left=self.otherwise, right=self.otherwise)
        return Series(edges[:-1], edges[1:], values)


@dataclass(frozen=True)
class Live(_Written):
    """A measured signal. `otherwise` is its forecast until it has a history, and while it is silent."""

    otherwise: "Schedule | Rotation | Points | File"
    unit: str
    to_inner_unit: float
    offset: float = 0.0

    def series(self, start: Instant, end: Instant) -> Series:
        return self.otherwise.series(start, end)


@dataclass
class File:
    path: Path
    zone: tzinfo
    inner_unit: str
    unit: str | None
    """The unit of a file that states none."""
    hints: Hints = field(default_factory=Hints)
    signed: bool = True
    stated_unit: str | None = None
    _series: Series | None = None
    _version: tuple[int, int] | None = None

    def series(self, start: Instant, end: Instant) -> Series:
        """All of the file, so that a gap can be filled from the days around it."""
        if self._series is None:
            self._series = self._read()
        return self._series

    @property
    def shown(self) -> str:
        return self.path.name

    def load(self) -> None:
        self.refresh()

    def refresh(self) -> bool:
        """Read the file if it has changed, and say whether it had. After an error the old values stay."""
        try:
            stat = self.path.stat()
            version = (stat.st_mtime_ns, stat.st_size)
        except OSError:
            version = (0, 0)
        if version == self._version:
            return False
        self._version = version
        self._series = self._read()
        return True

    def _read(self) -> Series:
        file = read_series(self.path, self.zone, self.hints)
        series, unit = file.series, file.unit or self.unit
        if unit is None:
            raise InputError(
                f"{self.path} states no unit; add one to its header, such as 'value [{self.inner_unit}]'"
            )
        if not self.signed and series.values.min() < 0:
            raise InputError(f"{self.path} holds {series.values.min():g}, and this cannot be negative")
        self.stated_unit = file.unit
        try:
            # Amounts per interval become rates, as kWh become kW. A price is never converted in this way.
            if converts(f"({unit})/h", self.inner_unit) and not involves_money(unit):
                hours = (series.ends - series.starts) / HOUR
                series, unit = Series(series.starts, series.ends, series.values / hours), f"({unit})/h"
            return series.scaled(factor(unit, self.inner_unit), offset(unit, self.inner_unit))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


Source = Schedule | Rotation | Points | Live | File
