"""Which car is there when: those that are parked now, and those that are expected."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ehms.domain.checks import TIME_TOLERANCE
from ehms.plugin.state import State
from ehms.series.calendar import Span, Window
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid


class Parked(NamedTuple):
    level: float
    due: float
    departure: Instant
    direction: int = 0
    """The sign of its last power other than zero."""
    switches: int = 0


class FleetState(State):
    parked: dict[str, Parked] = Field(default_factory=dict)
    announced: dict[str, Parked] = Field(default_factory=dict)
    """What messages said of cars, kept for when their chargers see them."""
    met_until: Instant | None = None
    """Arrivals that were expected before this moment are no longer waited for. None at the very start."""


@dataclass(frozen=True, eq=False)
class Visits:
    """One entry for each stay of a car within a grid."""

    car: Array
    first: Array
    after: Array
    """The car is there throughout the steps from `first` up to, but not including, `after`."""
    arrival: Array
    departure: Array
    level: Array
    due: Array
    direction: Array
    switches: Array

    def __len__(self) -> int:
        return len(self.car)

    def present(self, steps: int) -> Array:
        index = np.arange(steps)
        return (index >= self.first[:, None]) & (index < self.after[:, None])


@dataclass(frozen=True)
class Habits:
    """When the cars are expected, with what charge, and what charge they need."""

    windows: tuple[Window, ...]
    zone: tzinfo
    stay: float
    brought: Sequence[float]
    due: float

    def expected(self, start: Instant, end: Instant) -> list[Span]:
        return sorted({span for window in self.windows for span in window.spans(start, end, self.zone)})

    def departure(self, arrival: Instant) -> Instant:
        """A car that comes up to an hour early is taken to stay for the shift."""
        shifts = self.expected(arrival, arrival + HOUR)
        return shifts[0][1] if shifts else arrival + self.stay

    def visits(self, names: Sequence[str], state: FleetState, grid: TimeGrid) -> Visits:
        met_until = -np.inf if state.met_until is None else state.met_until
        spans = [span for span in self.expected(grid.start, grid.end) if span[0] >= met_until]
        rows = []
        for car, name in enumerate(names):
            free_from = -np.inf
            if parked := state.parked.get(name):
                level, due, free_from, direction, switches = parked
                rows.append((car, grid.start, free_from, level, due, direction, switches))
            for arrival, departure in spans:
                if arrival >= free_from:
                    rows.append((car, max(arrival, grid.start), departure, self.brought[car], self.due, 0, 0))
                    free_from = departure
        cars, arrivals, departures, levels, dues, directions, used = np.array(rows, float).reshape(-1, 7).T
        first = np.searchsorted(grid.starts, arrivals - TIME_TOLERANCE)
        after = np.maximum(np.searchsorted(grid.ends, departures + TIME_TOLERANCE), first)
        return Visits(cars.astype(int), first, after, arrivals, departures, levels, dues, directions, used)
