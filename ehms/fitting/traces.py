"""Recorded signals, each of which holds its value until its next sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehms.history.store import History
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

# How far before a span to look for the value that a signal had at its start.
_LOOK_BACK = 7 * 24 * HOUR
_MISSED_SAMPLES = 5


@dataclass(frozen=True, eq=False)
class Trace:
    times: Array
    values: Array

    @classmethod
    def of(cls, samples: Sequence[tuple[Instant, float]]) -> "Trace":
        times, values = np.array(samples, dtype=float).reshape(-1, 2).T
        return cls(times, values)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def hold(self) -> float:
        """How long a sample stays valid: a few periods of a periodic signal, else for ever."""
        gaps = np.diff(self.times)
        if len(gaps) < 20:
            return np.inf
        short, usual, long = np.quantile(gaps, [0.1, 0.5, 0.9])
        return float(_MISSED_SAMPLES * usual) if long <= 1.5 * short else np.inf

    def age(self, times: Array) -> Array:
        return np.asarray(times - np.r_[np.nan, self.times][np.searchsorted(self.times, times, "right")])

    def at(self, times: Array) -> Array:
        held = np.r_[np.nan, self.values][np.searchsorted(self.times, times, "right")]
        return np.where(self.age(times) <= self.hold, held, np.nan)

    def jumps(self, least: float) -> Array:
        """When it moved by more than `least` from one sample to the next."""
        return np.asarray(self.times[1:][np.abs(np.diff(self.values)) > least])

    def steps(self, quiet: float) -> Array:
        """When a signal that is sent on change moved at all, after `quiet` seconds of rest."""
        moved = (np.diff(self.values) != 0) & (np.diff(self.times) > quiet) & np.isinf(self.hold)
        return np.asarray(self.times[1:][moved])

    def changes(self) -> Array:
        """Every time at which `at` may give another value than just before."""
        silent = np.diff(self.times, append=np.inf) > self.hold
        return np.r_[self.times, self.times[silent] + self.hold]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Recording:
    history: History
    start: Instant
    end: Instant

    def trace(self, asset: str, signal: str) -> Trace:
        return Trace.of(self.history.telemetry(asset, signal, self.start - _LOOK_BACK, self.end))


def integrals(edges: Array, value: Trace, on: Trace | None = None) -> Array:
    """Of a value while on, in hours, between each two edges. NaN where it was unknown for a while."""
    cuts = np.unique(np.concatenate([edges, value.changes(), on.changes() if on is not None else []]))
    cuts = cuts[(cuts >= edges[0]) & (cuts <= edges[-1])]
    middles = (cuts[:-1] + cuts[1:]) / 2
    held = value.at(middles)
    if on is not None:
        running = on.at(middles)
        held = np.where(running == 0, 0, held * running)
    return np.asarray(np.add.reduceat(held * np.diff(cuts) / HOUR, np.searchsorted(cuts, edges[:-1])))
