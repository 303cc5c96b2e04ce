"""A mixed-integer problem as plain matrices, which is all that the solvers and the search see."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.milp.polynomial import Polynomial
from ehms.series.grid import Array


@dataclass(frozen=True, eq=False)
class PolynomialRows:
    """Each result equals the polynomial of its inputs. An input is a column per result, or a constant."""

    results: Array
    polynomial: Polynomial
    inputs: dict[str, Array | float]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise cost @ x + offset, with row_lower <= rows @ x <= row_upper and lower <= x <= upper."""

    cost: Array
    offset: float
    rows: Any
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    rounding: Array
    """+1 or -1 for a fine-grained integer, such as a tap, that is best rounded last and that way; else 0."""
    priority: Array
    """Integers of a higher priority decide more, and are settled first.

    Those of routes lie above 0. Those below 0 only fill in the time that the others have settled.
    """
    line: Array
    """The production line that a column belongs to; -1 if all share it."""
    subject: Array
    """The number of the asset, or of the order, that a column belongs to."""
    deferred: Array
    """Marks the rows that a relaxation may leave out. It is then far quicker, and hardly weaker."""
    polynomials: tuple[PolynomialRows, ...] = ()
    indicators: Array = field(default_factory=lambda: np.zeros((2, 0), int))
    """Row 0 has the indicator binaries. Each tells whether the column below it, in row 1, is positive."""

    def objective(self, x: Array) -> float:
        return float(self.cost @ x + self.offset)

    def relaxed(self) -> "Problem":
        return replace(self, integer=np.zeros_like(self.integer))

    def roughly_relaxed(self) -> "Problem":
        """Without the deferred rows too."""
        return self.relaxed().part(np.ones(len(self.cost), bool), ~self.deferred, np.zeros(len(self.cost)))

    @property
    def has_routes(self) -> bool:
        return bool((self.priority > 0).any())

    @property
    def free_integers(self) -> Array:
        return np.asarray(self.integer & (self.lower < self.upper))

    def fixing(self, columns: Array, values: Array) -> "Problem":
        """The problem with some variables fixed at values, or as near to them as their bounds allow."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = np.clip(values, lower[columns], upper[columns])
        return replace(self, lower=lower, upper=upper, integer=self.integer & (lower < upper))

    def fixing_integers(self, values: Array) -> "Problem":
        """The problem with each integer fixed at its entry in `values`, unless that is NaN."""
        columns = np.flatnonzero(self.integer & ~np.isnan(values))
        return self.fixing(columns, values[columns])

    def part(self, columns: Array, rows: Array, x: Array) -> "Problem":
        """The subproblem in the columns and rows of these masks. The other columns are fixed at `x`."""
        held, matrix, numbers = np.where(columns, 0, x), self.rows[rows], np.cumsum(columns) - 1
        used = matrix @ held
        return Problem(
            self.cost[columns], self.objective(held),
            matrix[:, columns], self.row_lower[rows] - used, self.row_upper[rows] - used,
            self.lower[columns], self.upper[columns], self.integer[columns],
            self.rounding[columns], self.priority[columns], self.line[columns], self.subject[columns],
            self.deferred[rows],
            indicators=numbers[self.indicators[:, columns[self.indicators].all(axis=0)]],
        )  # fmt: skip

    def minimising(self, cost: Array) -> "Problem":
        return replace(self, cost=cost, offset=0.0)

    def with_rows(self, rows: Any, lower: Array | float, upper: Array | float) -> "Problem":
        count = rows.shape[0]
        return replace(
            self,
            rows=sp.vstack([self.rows, sp.csr_array(rows)], format="csr"),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, count)]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, count)]),
            deferred=np.concatenate([self.deferred, np.zeros(count, bool)]),
        )

    def with_columns(self, cost: Array) -> "Problem":
        """The problem with further non-negative continuous variables, which no row uses yet."""
        count = len(cost)
        return replace(
            self,
            cost=np.concatenate([self.cost, cost]),
            rows=sp.hstack([self.rows, sp.csr_array((self.rows.shape[0], count))], format="csr"),
            lower=np.concatenate([self.lower, np.zeros(count)]),
            upper=np.concatenate([self.upper, np.full(count, np.inf)]),
            integer=np.concatenate([self.integer, np.zeros(count, bool)]),
            priority=np.concatenate([self.priority, np.zeros(count)]),
            rounding=np.concatenate([self.rounding, np.zeros(count)]),
            line=np.concatenate([self.line, np.full(count, -1)]),
            subject=np.concatenate([self.subject, np.full(count, -1)]),
        )
