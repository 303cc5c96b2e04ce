"""The best solution and the best bound so far, which all methods share, and when they are near enough."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.series.grid import Array

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tolerance:
    relative: float
    absolute: float = field(default_factory=lambda: tuning.MIN_ABSOLUTE_GAP)
    allowance: float = 0.0
    """Added to the gap: the model's approximation error, or a gap that an earlier search could not close."""

    def at(self, objective: float) -> float:
        """The absolute gap that is good enough."""
        return max(self.relative * abs(objective), self.absolute) + self.allowance


class Incumbent:
    """The state of the search for one objective. Two threads may make offers to it."""

    def __init__(
        self, problem: Problem, tolerance: Tolerance, deadline: Deadline, is_logged: bool = True
    ) -> None:
        self.problem, self.tolerance, self._is_logged = problem, tolerance, is_logged
        self.deadline = deadline.share(1)
        """It ends early once the gap is closed, or the problem has proved infeasible."""
        self.x: Array | None = None
        self.objective, self.bound = np.inf, -np.inf
        self.relaxed: Array | None = None
        """The solution of the LP relaxation."""
        self.on_solution: Callable[[], None] = lambda: None
        self.began = self.improved = time.monotonic()
        self._lock, self._is_closed = threading.Lock(), False

    @property
    def is_proven(self) -> bool:
        return self.x is not None and self.objective - self.bound <= self.absolute_gap

    @property
    def absolute_gap(self) -> float:
        return self.tolerance.at(next((v for v in (self.objective, self.bound) if np.isfinite(v)), 0.0))

    @property
    def root_bound(self) -> float:
        return -np.inf if self.relaxed is None else self.problem.objective(self.relaxed)

    def offer(self, method: str, x: Array | None, bound: float = -np.inf) -> bool:
        """Take a solution, a bound or both. Returns whether the solution is the new incumbent."""
        with self._lock:
            if self._is_closed:
                return False
            # A solver that finds no solution where one is known has met a rounding error, and proven nothing.
            if bound < np.inf or self.x is None:
                self.bound = max(self.bound, bound)
            objective = np.inf if x is None else self.problem.objective(x)
            # A solution that is good enough stays, so that a plan does not change for a trifle.
            is_better = objective < self.objective - tuning.MIN_IMPROVEMENT and not self.is_proven
            if is_better:
                self.x, self.objective, self.improved = x, objective, time.monotonic()
                self.bound = self.bound if self.bound < np.inf else -np.inf
                self.on_solution()
            if is_better and self._is_logged:
                log.debug(
                    "%s: objective %.8g, bound %.8g, %.3f s",
                    method, objective, self.bound, self.improved - self.began, extra={"objective": objective},
                )  # fmt: skip
            if self.is_proven or self.bound == np.inf:
                self.deadline.end()
        return is_better

    def close(self) -> None:
        """End the search. A solver that is still winding down changes nothing any more."""
        with self._lock:
            self._is_closed = True
            self.deadline.end()
