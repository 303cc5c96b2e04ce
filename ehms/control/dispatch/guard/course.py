"""How the power develops if setpoints are held. A start or a stop may take time to show, or to end."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ehms.control.dispatch.trial import tried_on
from ehms.control.inputs.estimator import Estimator
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Values
from ehms.plugin.capabilities import Switchable
from ehms.series.clock import MINUTE, Instant
from ehms.series.grid import Array, TimeGrid

# Seconds. What an asset draws in this time is what it draws in the next moment.
_MOMENT = 1.0
# The rest is simulated by the minute, but in no more than this many steps.
_MOST_STEPS = 60
# A power that changes by less than this share is steady. It may drift so far with the voltage.
STEADY = 0.02


@dataclass(frozen=True, eq=False)
class Course:
    """A simulation whose first step is the next moment."""

    result: SimulationResult

    @classmethod
    def of(cls, estimator: Estimator, values: Values, *marks: Instant) -> "Course":
        """Up to the last of the marks, each of which is the end of a step."""
        now = estimator.time
        end = max(now + _MOMENT, *marks)
        steps = min(int((end - now) // MINUTE) + 1, _MOST_STEPS)
        edges = np.clip([*marks, *np.linspace(now, end, steps + 1)], now + _MOMENT, end)
        return cls(tried_on(estimator, values, TimeGrid(np.append(now, np.unique(edges)))))

    @property
    def grid(self) -> TimeGrid:
        return self.result.grid

    def power(self, asset: str) -> Array:
        return self.result.zeros() + self.result.loads.power.get(asset, 0.0)

    def mean(self, kw: Array, start: Instant, end: Instant) -> float:
        """A span that has ended stands for the next moment."""
        hours = self.grid.hours_within(start, end)
        return float(np.average(kw, weights=hours) if hours.any() else kw[0])

    def swing(self, assets: Iterable[str]) -> Array:
        """By how much these assets' power differs from that of the next moment."""
        kw = sum(map(self.power, assets), self.result.zeros())
        return np.asarray(kw - kw[0])

    def is_steady(self, asset: str) -> bool:
        kw = self.power(asset)
        return bool(np.ptp(kw) <= STEADY * np.abs(kw).max() + POWER_TOLERANCE_KW)


class PresentCourse:
    """The course of the setpoints in force. It is simulated again only while a machine's power changes."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.machines = estimator, list(estimator.site.having(Switchable))
        self.changed = -np.inf
        """When a machine's power was last on its way to another."""
        self._last: tuple[object, Course] | None = None

    def of(self, values: Values, *marks: Instant) -> Course:
        last, now = self._last, self.estimator.time
        if (
            last is None
            or last[0] != (values, marks)
            or now < last[1].grid.start
            or (now > last[1].grid.start and not all(map(last[1].is_steady, self.machines)))
        ):
            last = self._last = (values, marks), Course.of(self.estimator, values, *marks)
            if not all(map(last[1].is_steady, self.machines)):
                self.changed = now
        return last[1]
