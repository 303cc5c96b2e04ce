"""The energy that the site has drawn lately, second by second."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import groupby, takewhile

import numpy as np

from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid


class EnergyRecord:
    def __init__(self, keep: float, saved: Iterable[Sequence[float]]) -> None:
        self._keep = keep
        """For how many seconds the record reaches back."""
        self._slices: deque[tuple[Instant, Instant, float]] = deque(
            (start, end, kw) for start, end, kw in saved
        )

    def by_minute(self, since: Instant) -> list[tuple[Instant, Instant, float]]:
        """The record since then, coarse enough for a checkpoint."""
        recent = list(takewhile(lambda piece: piece[1] > since, reversed(self._slices)))[::-1]
        coarse = []
        for _, group in groupby(recent, lambda piece: piece[0] // 60):
            pieces = list(group)
            seconds = sum(end - start for start, end, _ in pieces)
            drawn = sum((end - start) * max(kw, 0) for start, end, kw in pieces)
            coarse += [(pieces[0][0], pieces[-1][1], round(drawn / seconds, 3))] if seconds else []
        return coarse

    def clear(self) -> None:
        self._slices.clear()

    def book(self, grid: TimeGrid, meter_kw: Array) -> None:
        known = ~np.isnan(meter_kw)
        # One slice for each second is fine enough, however many samples it held.
        for second in np.unique(grid.starts[known] // 1).tolist()[-3600:]:
            within = known & (grid.starts // 1 == second)
            kw = float(np.average(meter_kw[within], weights=grid.hours[within]))
            self._slices.append((float(grid.starts[within][0]), float(grid.ends[within][-1]), kw))
        while self._slices and self._slices[0][1] <= grid.end - self._keep:
            self._slices.popleft()

    def replace(self, start: Instant, end: Instant, kw: float) -> None:
        """Book a mean in place of what was booked for its span."""
        earlier = [(begin, min(until, start), held) for begin, until, held in self._slices if begin < start]
        later = [(max(begin, end), until, held) for begin, until, held in self._slices if until > end]
        self._slices = deque([*earlier, (start, end, kw), *later])

    def ramp_up(self, start: Instant, kw: float) -> None:
        """The sample that was held since `start` is followed by one of `kw`. Book a rise as a straight line.

        A fall stays booked as a step at the end, which errs on the safe side.
        """
        slices, held = self._slices, list[tuple[Instant, Instant, float]]()
        while slices and slices[-1][0] >= start and slices[-1][2] < kw:
            if held and not math.isclose(slices[-1][2], held[-1][2]):
                break
            held.append(slices.pop())
        slices.extend((begin, until, (before + kw) / 2) for begin, until, before in reversed(held))

    def drawn(self, start: Instant, end: Instant, otherwise_kw: float) -> float:
        """The energy drawn, in kW × s. Time that was not measured counts at `otherwise_kw`."""
        starts, ends, kw = np.array(self._slices).reshape(-1, 3).T
        seconds = np.clip(ends, start, end) - np.clip(starts, start, end)
        return float(seconds @ np.maximum(kw, 0) + (end - start - seconds.sum()) * otherwise_kw)
