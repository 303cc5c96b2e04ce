"""The ways in which each rule of a site could be relaxed."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from ehms.domain.snapshot import Snapshot
from ehms.feeder.physics import FEEDER
from ehms.plugin.registry import kinds
from ehms.series.calendar import DAY_MINUTES, parse_clock
from ehms.series.clock import DAY, MINUTE, local
from ehms.site.site import Site
from ehms.spec.base import KeyPath

_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?|(?<=\.\.)\d+(?:\.\d+)?")
_TIMES_OF_DAY = re.compile(r"(\d\d?:\d\d)\s*(?:\.\.|-|–)\s*(\d\d?:\d\d)$")
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
# How a rule is relaxed, by its key: it is dropped, its figure is lowered or raised, or its range is widened.
_WINDOWS = ("window", "schedule", "start_window", "end_window")
_DROPPED = (*_WINDOWS, "uses", "modulations", "switches", "final_max")
_LOWERED = (
    "produce",
    "amount",
    "min",
    "final",
    "leaves_with",
    "min_run",
    "min_rest",
    "min_stay",
    "time",
    "min_run_per_day",
    "min_starts_per_day",
)
_RAISED = (
    "capacity",
    "max",
    "max_run",
    "limit",
    "connection_limit",
    "discharge_power",
    "people",
    "ramp",
    "up",
    "down",
    "max_run_per_day",
    "max_starts_per_day",
)
_RANGES = ("rate", "output", "size")
_MOST_FACTOR = 4.0
# For each limit of a feeder, the most that each of its figures is multiplied by.
_FEEDER_FACTORS = {"voltage": (0.85, 1.15), "loading": (2.0,), "power_factor": (0.6,)}
_USUAL_FEEDER_LIMITS = {"voltage": "0.9 .. 1.1 pu", "loading": "100 %"}


@dataclass(frozen=True)
class RuleRelaxation:
    place: KeyPath
    """Its keys in the site file; or "limits" or "overrides" and a position in the snapshot."""
    label: str
    written: str
    number: re.Match[str] | None = None
    """The figure that moves. Without one, the rule is dropped."""
    factor: float = 0.0
    """By which the figure is multiplied at the most."""

    @property
    def asset(self) -> str | None:
        is_site_wide = self.place[0] in ("tariff", "limits", "overrides", "dependencies")
        return None if is_site_wide else FEEDER if self.place[0] == FEEDER else str(self.place[1])

    @property
    def asks_less(self) -> bool:
        return self.number is not None and self.factor <= 1

    def up_to(self, share: float) -> "RuleRelaxation":
        return replace(self, factor=1 + (self.factor - 1) * share)

    def relaxed(self, share: float) -> str | None:
        """The rule with this share of the relaxation."""
        if self.number is None:
            return None
        figure = self._moved(self.number[0], (self.factor - 1) * share)
        return f"{self.written[: self.number.start()]}{figure}{self.written[self.number.end() :]}"

    def _moved(self, figure: str, change: float) -> str:
        """To three digits, and rounded the way that helps."""
        value = float(figure) * (1 + change)
        unit = 1 if "people" in self.place else 10.0 ** (math.floor(math.log10(value)) - 2) if value else 1
        value = unit * (
            math.ceil(value / unit - 1e-9) if self.factor > 1 else math.floor(value / unit + 1e-9)
        )
        return f"{value:.10g}"


@dataclass(frozen=True)
class TimeRelaxation(RuleRelaxation):
    """Moves a window's end or a due date by `factor` − 1 days at the most, to a boundary of the steps."""

    step_minutes: float = 1.0

    @property
    def asks_less(self) -> bool:
        return self.place[-1] == "due"

    def _moved(self, figure: str, change: float) -> str:
        day, clock = figure[:11] * (len(figure) > 5), figure[-5:]
        steps = round((parse_clock(clock) + change * DAY_MINUTES) / self.step_minutes, 9)
        minutes = round((math.ceil(steps) if self.factor > 1 else math.floor(steps)) * self.step_minutes)
        if day:
            return (datetime.fromisoformat(day[:10]) + timedelta(minutes=minutes)).isoformat(
                day[10], "minutes"
            )
        return f"{minutes // 60:02}:{minutes % 60:02}"


def rule_relaxations(site: Site, snapshot: Snapshot) -> Iterator[RuleRelaxation]:
    for index, limit in enumerate(snapshot.limits):
        written = f"{max(limit.limit_kw, 1):.10g} kW"
        yield RuleRelaxation(
            ("limits", index), f"the utility's limit '{limit.id}'", written, _NUMBER.match(written), 50
        )
    for index, override in enumerate(snapshot.overrides):
        until = f"until {local(override.until, site.zone):%Y-%m-%d %H:%M}"
        what = override.reason or f"{override.action.replace('_', ' ')} {until}, asked by {override.by}"
        yield RuleRelaxation(("overrides", index), f"the hold on {override.asset}", what)
    for index, entry in enumerate(site.document.data.get("dependencies", ())):
        written = ", ".join(f"{key}: {_shown(value)}" for key, value in entry.items())
        yield RuleRelaxation(("dependencies", index), f"dependencies[{index}]", written)
    if feeder := site.document.data.get(FEEDER):
        yield from _of_feeder({**_USUAL_FEEDER_LIMITS, **(feeder.get("limits") or {})})
    sections = {"tariff", *(asset.place[0] for asset in site.assets.values() if asset.place)} - {FEEDER}
    for section, entries in site.document.data.items():
        if section in sections and isinstance(entries, dict):
            yield from _within(site, entries, (section,))


def _of_feeder(limits: dict[str, Any]) -> Iterator[RuleRelaxation]:
    for key, factors in _FEEDER_FACTORS.items():
        path, written = (FEEDER, "limits", key), str(limits.get(key))
        for number, factor in zip(_NUMBER.finditer(written), factors, strict=False):
            yield RuleRelaxation(path, ".".join(path), written, number, factor)


def _shown(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _of_window(site: Site, path: KeyPath, label: str, written: str) -> Iterator[RuleRelaxation]:
    """A later end, or an earlier start. Neither passes midnight, which would change the window's days."""
    if not (times := _TIMES_OF_DAY.search(written)):
        return
    step, (opens, closes) = site.control.step / MINUTE, map(parse_clock, times.groups())
    later, earlier = (DAY_MINUTES - closes, opens) if opens < closes else (opens - closes - step,) * 2
    for edge, minutes in ((2, max(later, 0)), (1, -max(earlier, 0))):
        if minutes:
            time = re.compile(".+").match(written, *times.span(edge))
            yield TimeRelaxation(path, label, written, time, 1 + minutes / DAY_MINUTES, step)


def _within(site: Site, node: Any, place: KeyPath) -> Iterator[RuleRelaxation]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        path, word = (*place, key), place[-1] if isinstance(key, int) or place[-1] == "people" else key
        label = ".".join(map(str, path))
        if word in _WINDOWS and isinstance(value, str):
            yield from _of_window(site, path, label, value)
        if isinstance(value, list) or (isinstance(value, dict) and word not in _DROPPED):
            yield from _within(site, value, path)
        if word in _DROPPED and not isinstance(key, int):
            yield RuleRelaxation(path, label, _shown(value))
        elif isinstance(value, dict | list):
            continue
        elif word == "due" and (time := _DATE_AND_TIME.match(str(value))):
            days, step = site.control.horizon / DAY, site.control.step / MINUTE
            yield TimeRelaxation(path, label, str(value), time, 1 + days, step)
        elif numbers := [number for number in _NUMBER.finditer(str(value)) if float(number[0])]:
            if word in _LOWERED:
                yield RuleRelaxation(path, label, str(value), numbers[0], 0.0)
            elif word in _RAISED or (place[0] in kinds() and word in kinds()[str(place[0])].ratings):
                highest = numbers[-1] if ".." in str(value) else numbers[0]
                yield RuleRelaxation(path, label, str(value), highest, _MOST_FACTOR)
            elif word in _RANGES:
                yield RuleRelaxation(path, label, str(value), numbers[-1], _MOST_FACTOR)
                if len(numbers) > 1:
                    yield RuleRelaxation(path, label, str(value), numbers[0], 0.0)
