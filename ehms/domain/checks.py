"""The hard rules that a run breaks, and the soft constraints that it misses."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ehms.domain.soft_constraint import SoftConstraint
from ehms.series.calendar import Span
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid, runs

# Solvers are exact to about 1e-7 per row; a store's level adds up a few hundred rows.
RELATIVE_TOLERANCE = 1e-6
# One watt. A smaller difference between two computed powers is a remainder of rounding, not a load to shed.
POWER_TOLERANCE_KW = 1e-3
# Two computed moments that are closer than this many seconds are the same.
TIME_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Violation:
    """A hard rule that is broken, and when it first is."""

    asset: str
    rule: str
    time: Instant
    blocking: bool = False
    """Whether it is a start that cannot take place, so that the step must not be sent."""


@dataclass(frozen=True)
class Shortfall:
    """A soft constraint that is missed, by at most `amount`, without a break from start to end."""

    constraint: SoftConstraint
    amount: float
    start: Instant
    end: Instant
    items: tuple[str, ...] = ()
    """What it concerns, such as the orders that are late."""


class Checks:
    def __init__(self, grid: TimeGrid) -> None:
        self.grid = grid
        self.violations: list[Violation] = []
        self.shortfalls: list[Shortfall] = []
        self.shortfall_totals: dict[SoftConstraint, float] = defaultdict(float)
        """Per soft constraint, its shortfalls added up as the model adds up its slack."""

    def forbid(self, asset: str, rule: str, broken: Array, blocking: bool = False) -> None:
        """Note a hard rule as broken, if it is in any step."""
        if broken.any():
            self.break_rule(asset, rule, int(broken.argmax()), blocking)

    def break_rule(self, asset: str, rule: str, step: int, blocking: bool = False) -> None:
        if not any((known.asset, known.rule) == (asset, rule) for known in self.violations):
            self.violations.append(Violation(asset, rule, float(self.grid.starts[step]), blocking))

    def shortfall(
        self, constraint: SoftConstraint, amounts: Array, items: Sequence[str] = (), lag: float = 0.0
    ) -> None:
        """Note by how much a soft constraint is missed in each step. An amount below zero counts as none.

        The span that is reported lies `lag` seconds after those steps.
        """
        self.shortfall_totals[constraint] += float(np.nansum(np.maximum(amounts, 0) * self.grid.hours))
        for first, after in runs(amounts > RELATIVE_TOLERANCE * constraint.scale):
            start, end = (self.grid.edges[[first, after]] + lag).tolist()
            self.shortfalls.append(
                Shortfall(constraint, float(amounts[first:after].max()), start, end, tuple(items))
            )

    def shortfall_once(self, constraint: SoftConstraint, amount: float, span: Span) -> None:
        """Note by how much a soft constraint on a total is missed."""
        self.shortfall_totals[constraint] += max(amount, 0)
        if amount > RELATIVE_TOLERANCE * constraint.scale:
            self.shortfalls.append(Shortfall(constraint, amount, *span))
