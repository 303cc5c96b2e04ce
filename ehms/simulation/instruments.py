"""What the simulated plant's level sensors and its meter make of the truth."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehms.assets.meter.physics import COUNTERS
from ehms.domain.result import SimulationResult
from ehms.plugin.asset import Signal
from ehms.series.clock import HOUR, Instant
from ehms.simulation.imperfections import Imperfections

MINUTE = 60.0


@dataclass
class Instruments:
    imperfections: Imperfections
    levels: dict[tuple[str, str], Signal]
    random: np.random.Generator
    errors: dict[tuple[str, str], float] = field(default_factory=dict)
    kwh: tuple[float, float] = (123_456.0, 789.0)
    """The meter's counters of what was bought and fed in. No real ones are found at zero."""
    counts: list[tuple[Instant, float, float]] = field(default_factory=list)
    """The counters at the last two whole minutes; before those, at the start."""
    is_due: bool = True
    """Whether a minute has ended since the plant last stood still, so that a slow meter has news."""

    def saved(self) -> dict[str, Any]:
        random, errors = self.random.bit_generator.state, list(self.errors.values())
        return {
            "errors": errors,
            "kwh": self.kwh,
            "counts": self.counts,
            "due": self.is_due,
            "random": random,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.errors = dict(zip(self.levels, saved["errors"], strict=True))
        self.kwh, self.counts, self.is_due = saved["kwh"], saved["counts"], saved["due"]
        self.random.bit_generator.state = saved["random"]

    def draw_noise(self) -> None:
        errors = self.imperfections.level_noise * np.clip(
            self.random.standard_normal(len(self.levels)), -3, 3
        )
        self.errors = dict(zip(self.levels, errors.tolist(), strict=True))

    def read(self, key: tuple[str, str], value: float) -> float:
        """A level is noisy and comes in steps, but never leaves its sensor's range for that."""
        if key not in self.levels:
            return value
        signal = self.levels[key]
        read = value + self.errors[key] * signal.span
        if step := self.imperfections.level_step * signal.span:
            read = round(read / step) * step
        return min(max(read, 0 if value >= 0 else -math.inf), max(signal.highest, value))

    def count(self, result: SimulationResult) -> None:
        """Add the energy of a slice of one step."""
        start, end, kw = result.grid.start, result.grid.end, float(result.meter.grid_kw[0])
        bought, sold = self.kwh

        def at(time: Instant) -> tuple[float, float]:
            kwh = kw * (time - start) / HOUR
            return bought + max(kwh, 0), sold + max(-kwh, 0)

        last = end // MINUTE * MINUTE
        minutes = [(time, *at(time)) for time in (last - MINUTE, last) if time > start]
        self.counts = [*(self.counts or [(start, bought, sold)]), *minutes][-2:]
        self.is_due |= bool(minutes)
        self.kwh = at(end)

    def meter(self, kw: float) -> dict[str, float]:
        """The meter's signals, given its true power at this moment."""
        if self.imperfections.meter == "live":
            return {"power": kw}
        if not self.is_due:
            return {}
        if self.imperfections.meter == "counter":
            return dict(zip(COUNTERS, self.counts[-1][1:] if self.counts else self.kwh, strict=True))
        if len(self.counts) < 2:
            return {"power": kw}
        seconds, bought, sold = np.subtract(self.counts[1], self.counts[0]).tolist()
        return {"power": (bought - sold) * HOUR / seconds}
