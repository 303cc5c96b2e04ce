"""The steps of a plan."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ehms.series.clock import HOUR, Instant, floor_to

Array: TypeAlias = NDArray[Any]

# A cycle that fires this soon after a boundary counts as on it.
_PUNCTUAL = 5.0


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Consecutive steps, given by their edges. They need not be equally long."""

    edges: Array

    @classmethod
    def covering(cls, now: Instant, step: float, horizon: float, zone: tzinfo) -> "TimeGrid":
        """Steps on the local clock's boundaries; the first is what is left of the current one."""
        boundary = floor_to(now, step, zone)
        edges = boundary + step * np.arange(int(np.ceil(horizon / step - 1e-9)) + 1, dtype=float)
        if now - boundary > _PUNCTUAL:
            edges[0] = np.floor(now)
        return cls(edges)

    @classmethod
    def spanning(cls, start: Instant, end: Instant, step: float, zone: tzinfo) -> "TimeGrid":
        """Steps on the local clock's boundaries, with the first and the last cut to fit."""
        return cls(np.unique(np.clip(cls.covering(start, step, end - start + step, zone).edges, start, end)))

    @classmethod
    def between(cls, start: Instant, end: Instant) -> "TimeGrid":
        return cls(np.array([start, end], dtype=float))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def start(self) -> Instant:
        return float(self.edges[0])

    @property
    def end(self) -> Instant:
        return float(self.edges[-1])

    @property
    def starts(self) -> Array:
        return self.edges[:-1]

    @property
    def ends(self) -> Array:
        return self.edges[1:]

    @cached_property
    def hours(self) -> Array:
        return np.diff(self.edges) / HOUR

    def index(self, moment: Instant) -> int | None:
        """The step that holds `moment`, if any."""
        if not self.start <= moment < self.end:
            return None
        return int(np.searchsorted(self.edges, moment, side="right")) - 1

    def hours_within(self, start: Instant, end: Instant) -> Array:
        """How many hours of each step lie between two moments."""
        return np.diff(np.clip(self.edges, start, max(start, end))) / HOUR


def held(values: Array, before: Array | float) -> Array:
    """Forward-fills NaNs along the last axis. `before` fills those at the start."""
    known = np.concatenate([np.broadcast_to(before, values.shape[:-1])[..., None], values], axis=-1)
    latest = np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(known.shape[-1])), axis=-1)
    return np.take_along_axis(known, latest, axis=-1)[..., 1:]


def runs(flags: Array) -> list[tuple[int, int]]:
    """The first index of each run of true values, and the index after its last."""
    changes = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))
