"""Everything that a plan depends on besides the site, frozen at one moment."""

from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.domain.terminal_targets import TerminalTargets
from ehms.series.grid import Array, TimeGrid

Setpoints: TypeAlias = dict[str, dict[str, Array]]
States: TypeAlias = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Snapshot:
    grid: TimeGrid
    states: States = field(default_factory=dict)
    """Each asset's state at the grid's start. One that is absent is as the site file gives it."""
    series: dict[str, dict[str, Array]] = field(default_factory=dict)
    """Each asset's inputs that vary in time, on the grid."""
    filled: dict[str, Array] = field(default_factory=dict)
    """For each "asset/input", the steps whose value was not known and had to be filled in."""
    limits: tuple[Limit, ...] = ()
    previous: Setpoints = field(default_factory=dict)
    """The plan in force, on this grid; NaN beyond its end."""
    margin: float = 0.0
    """The share by which flows and power may differ from the plan without a limit being passed."""
    lateness: float = 0.0
    """Seconds by which a switch that has already happened may have been off its step boundary."""
    closing: States | None = None
    """States to end in, in place of the site's rules for the horizon's end."""
    open_ended: bool = False
    """The grid is a slice of a longer run, so rules for the horizon's end do not apply."""
    billed: tuple[float, float] | None = None
    """The span of the bill that the grid is part of. A period's charges count for its share in that."""
    terminal_targets: TerminalTargets = field(default_factory=TerminalTargets)
    typical_day: "Snapshot | None" = None
    next_days: "Snapshot | None" = None
    """If these are given, the terminal targets are worked out afresh from them."""
    is_typical: bool = False
    """The grid stands for the rest of the billing period."""
    overrides: tuple[Override, ...] = ()

    def _overridden(self, asset: str, *actions: str) -> Array:
        ends = (
            override.until
            for override in self.overrides
            if override.asset == asset and override.action in actions
        )
        return self.grid.starts < max(ends, default=-np.inf)

    def resting(self, asset: str) -> Array:
        """The steps in which an override keeps an asset from working. They run from the grid's first step."""
        return self._overridden(asset, "off", "out_of_service")

    def forced_on(self, asset: str) -> Array:
        return self._overridden(asset, "on") & ~self.resting(asset)

    def to_json(self) -> dict[str, Any]:
        return {
            "edges": self.grid.edges.tolist(),
            "states": self.states,
            "series": to_lists(self.series),
            "filled": {key: steps.tolist() for key, steps in self.filled.items()},
            "limits": [asdict(limit) for limit in self.limits],
            "previous": to_lists(self.previous),
            "margin": self.margin,
            "lateness": self.lateness,
            "overrides": [asdict(override) for override in self.overrides],
            "closing": self.closing,
            "open_ended": self.open_ended,
            "outlook": self.terminal_targets.model_dump(),
            "typical_day": self.typical_day and self.typical_day.to_json(),
            "next_days": self.next_days and self.next_days.to_json(),
            "is_typical": self.is_typical,
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Snapshot":
        fields = dict(document)
        fields.update(
            grid=TimeGrid(np.array(fields.pop("edges"))),
            series=to_arrays(document["series"]),
            filled={key: np.array(steps) for key, steps in document["filled"].items()},
            limits=tuple(Limit(**limit) for limit in document["limits"]),
            overrides=tuple(Override(**override) for override in document.get("overrides", ())),
            previous=to_arrays(document["previous"]),
            terminal_targets=TerminalTargets(**fields.pop("outlook", {})),
            **{
                key: cls.from_json(document[key]) for key in ("typical_day", "next_days") if document.get(key)
            },
        )
        return cls(**fields)


def to_lists(arrays: Setpoints) -> dict[str, dict[str, list[float | None]]]:
    return {
        asset: {name: [None if np.isnan(v) else v for v in values.tolist()] for name, values in named.items()}
        for asset, named in arrays.items()
    }


def to_arrays(lists: dict[str, dict[str, list[float | None]]]) -> Setpoints:
    return {
        asset: {name: np.array(values, dtype=float) for name, values in named.items()}
        for asset, named in lists.items()
    }
