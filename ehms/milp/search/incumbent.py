"""The best solution so far, and how good is good enough."""

from dataclasses import dataclass, replace

import numpy as np

from ehms.milp.problem import Problem
from ehms.series.grid import Array


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float = 1e-6
    coarseness: float = 0.0
    """How coarse the model itself is. To prove more than that would take all the time, and mean little."""

    def at(self, value: float) -> float:
        return max(self.relative * abs(value), self.absolute) + self.coarseness


@dataclass(frozen=True, eq=False)
class Incumbent:
    problem: Problem
    """As last solved: with the misses held at their least."""
    x: Array | None
    bound: float
    relaxed: float = -np.inf
    """The bound from the relaxation alone."""
    relaxing_seconds: float = 0.0

    @property
    def objective(self) -> float:
        return np.inf if self.x is None else self.problem.objective(self.x)

    def within(self, tolerance: Tolerance) -> bool:
        return self.x is not None and self.objective - self.bound <= tolerance.at(self.objective)

    def or_better(self, x: Array | None, bound: float = -np.inf) -> "Incumbent":
        better = x is not None and self.problem.objective(x) < self.objective - 1e-9
        return replace(self, x=x if better else self.x, bound=max(self.bound, bound))
