"""Thin adapters from a matrix problem to each solver.

cvxpy's own interfaces take no start solution, drop rows without variables, and may return zeros as a plan.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Protocol, cast

from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.series.grid import Array


class Exchange(Protocol):
    """Where a running solver leaves what it finds, and fetches what others have found."""

    x: Array | None

    def offer(self, method: str, x: Array | None, bound: float) -> bool: ...


@dataclass(frozen=True, eq=False)
class Effort:
    """When to stop, and a feasible solution to start from."""

    seconds: float
    gap: float = 0.0
    absolute_gap: float = 1e-7
    nodes: int | None = None
    start: Array | None = None
    skip_sub_mips: bool = False
    """Turns off the solver's sub-MIP heuristics, such as RINS, which often cost more than they save."""
    short_run: bool = False
    """Turns off what pays only in a long search, such as restarts and strong branching."""
    until: Deadline | None = None
    """Interrupts the solver if it ends early."""
    exchange: Exchange | None = None


@dataclass(frozen=True, eq=False)
class Result:
    x: Array | None
    """The best feasible solution, if any was found."""
    bound: float
    """No solution is below this; infinite if there is none at all."""


class Relaxation(Protocol):
    """A problem without its integrality, which keeps its basis from one solve to the next."""

    def solve(self, lower: Array, upper: Array, seconds: float) -> Result:
        """Solves it with these bounds on the integer variables."""


class Solver(Protocol):
    IS_CONCURRENT: bool
    """Whether it heeds `Effort.until` and `Effort.exchange`, and so can run beside another search."""

    def solve(self, problem: Problem, effort: Effort) -> Result: ...

    def relax(self, problem: Problem) -> Relaxation: ...


def find_solver(name: str) -> Solver:
    return cast(Solver, import_module(f"{__name__}.{name}"))
