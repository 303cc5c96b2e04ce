"""The incumbent, which is the best solution so far, and the gap at which a search stops."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import ParamSpec

import numpy as np

from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.series.grid import Array

log = logging.getLogger(__name__)
P = ParamSpec("P")


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float = field(default_factory=lambda: tuning.MIN_ABSOLUTE_GAP)
    allowance: float = 0.0
    """Added to the gap: the model's approximation error, or a gap that an earlier search could not close."""

    def at(self, objective: float) -> float:
        """The absolute gap that is good enough."""
        return max(self.relative * abs(objective), self.absolute) + self.allowance


@dataclass(frozen=True, eq=False)
class Incumbent:
    problem: Problem
    """With the shortfalls of the higher ranks held at their least."""
    x: Array | None
    bound: float
    root_bound: float = -np.inf
    """The bound from the LP relaxation alone."""
    root_seconds: float = 0.0
    """How long that LP took."""
    unproven: tuple[str, ...] = ()
    """The ranks whose shortfall is the least that was found in the time, and may not be the least of all."""

    @property
    def objective(self) -> float:
        return np.inf if self.x is None else self.problem.objective(self.x)

    def within(self, tolerance: Tolerance) -> bool:
        return self.x is not None and self.objective - self.bound <= tolerance.at(self.objective)

    def or_better(self, x: Array | None, bound: float = -np.inf) -> "Incumbent":
        better = x is not None and self.problem.objective(x) < self.objective - tuning.MIN_IMPROVEMENT
        return replace(self, x=x if better else self.x, bound=max(self.bound, bound))


def logged(method: str) -> Callable[[Callable[P, Incumbent]], Callable[P, Incumbent]]:
    """Logs a search method's result, unless it was skipped and returned the incumbent that it was given."""

    def decorate(search: Callable[P, Incumbent]) -> Callable[P, Incumbent]:
        @wraps(search)
        def run(*args: P.args, **kwargs: P.kwargs) -> Incumbent:
            if not log.isEnabledFor(logging.DEBUG):
                return search(*args, **kwargs)
            began = time.monotonic()
            best = search(*args, **kwargs)
            if not any(best is given for given in args):
                seconds = time.monotonic() - began
                log.debug(
                    "%s: objective %.8g, bound %.8g, %.3f s", method, best.objective, best.bound, seconds
                )
            return best

        return run

    return decorate
