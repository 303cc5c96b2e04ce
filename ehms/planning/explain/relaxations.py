"""The ways in which each rule of a site could be relaxed."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ehms.domain.snapshot import Snapshot
from ehms.feeder.physics import FEEDER
from ehms.plugin.registry import kinds
from ehms.series.clock import local
from ehms.site.site import Site
from ehms.spec.base import KeyPath

_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?|(?<=\.\.)\d+(?:\.\d+)?")
# How a rule is relaxed, by its key: it is dropped, its figure is lowered or raised, or its range is widened.
_WINDOWS = ("window", "schedule", "start_window", "end_window")
_DROPPED = (*_WINDOWS, "uses", "modulations", "switches", "final_max")
_LOWERED = ("produce", "amount", "min", "final", "leaves_with", "min_run", "min_rest")
_RAISED = ("capacity", "max", "max_run", "limit", "connection_limit", "discharge_power", "people")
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

    def relaxed(self, share: float) -> str | None:
        """The rule with this share of the relaxation, to three digits and rounded the way that helps."""
        if self.number is None:
            return None
        value = float(self.number[0]) * (1 + (self.factor - 1) * share)
        unit = 1 if "people" in self.place else 10.0 ** (math.floor(math.log10(value)) - 2) if value else 1
        value = unit * (
            math.ceil(value / unit - 1e-9) if self.factor > 1 else math.floor(value / unit + 1e-9)
        )
        return f"{self.written[: self.number.start()]}{value:.10g}{self.written[self.number.end() :]}"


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
            yield from _within(entries, (section,))


def _of_feeder(limits: dict[str, Any]) -> Iterator[RuleRelaxation]:
    for key, factors in _FEEDER_FACTORS.items():
        path, written = (FEEDER, "limits", key), str(limits.get(key))
        for number, factor in zip(_NUMBER.finditer(written), factors, strict=False):
            yield RuleRelaxation(path, ".".join(path), written, number, factor)


def _shown(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _within(node: Any, place: KeyPath) -> Iterator[RuleRelaxation]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        path, word = (*place, key), place[-1] if isinstance(key, int) or place[-1] == "people" else key
        label = ".".join(map(str, path))
        if word in _DROPPED and not isinstance(key, int):
            yield RuleRelaxation(path, label, _shown(value))
        elif isinstance(value, dict | list):
            yield from _within(value, path)
        elif numbers := [number for number in _NUMBER.finditer(str(value)) if float(number[0])]:
            if word in _LOWERED:
                yield RuleRelaxation(path, label, str(value), numbers[0], 0.0)
            elif word in _RAISED or (place[0] in kinds() and word in kinds()[str(place[0])].ratings):
                yield RuleRelaxation(path, label, str(value), numbers[0], _MOST_FACTOR)
            elif word in _RANGES:
                yield RuleRelaxation(path, label, str(value), numbers[-1], _MOST_FACTOR)
                if len(numbers) > 1:
                    yield RuleRelaxation(path, label, str(value), numbers[0], 0.0)
