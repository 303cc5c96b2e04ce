"""A mixed-integer linear program as named blocks of variables and rows, and its way into matrices."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ehms.milp.affine import Reader, added, stacked
from ehms.milp.polynomial import Polynomial
from ehms.milp.problem import PolynomialRows, Problem
from ehms.series.grid import Array

# cvxpy carries no type annotations.
Expression: TypeAlias = Any
Variable: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class VariableBlock:
    """A vector of columns. Its bounds go to the solver as bounds, and not through cvxpy as rows."""

    owner: str
    name: str
    variable: Variable
    steps: Array
    """Each entry's step; NaN if it belongs to none."""
    lower: Array | float
    upper: Array | float
    integer: bool
    rounding: Array | float
    priority: int
    part: str = ""
    """The part of its owner that it belongs to, if that can move by itself, as an order can."""


@dataclass(frozen=True, eq=False)
class RowBlock:
    owner: str
    name: str
    constraint: Any
    steps: Array | None
    """Each row's step, where the block has neither one row nor one for each step; NaN if it has none."""
    deferred: bool


class Milp:
    """Names are kept once for each block, and spelt out for each column and row only on export."""

    def __init__(self, step_count: int) -> None:
        self.step_count = step_count
        self.owner = ""
        """The first part of the names that are being given."""
        self.variables: list[VariableBlock] = []
        self.rows: list[RowBlock] = []
        self.costs: list[Expression] = []
        self.polynomials: list[tuple[Variable, Polynomial, Mapping[str, Variable | float]]] = []
        self.indicators: list[tuple[Variable, Variable]] = []
        """Binaries that only tell whether another variable is above zero, each with that variable."""
        self._first_columns: dict[int, int] = {}
        self._width = 0

    @contextmanager
    def owned_by(self, owner: str) -> Iterator[None]:
        """The blocks that are added inside belong to this asset, and their full names begin with it."""
        before, self.owner = self.owner, owner
        try:
            yield
        finally:
            self.owner = before

    def add_variable(self, block: VariableBlock) -> Variable:
        self.variables.append(block)
        self._first_columns[block.variable.id] = self._width
        self._width += block.variable.size
        return block.variable

    def columns(self, variable: Variable) -> Array:
        return np.asarray(self._first_columns[variable.id] + np.arange(variable.size))

    def assign(self, x: Array) -> None:
        """Give every variable its value in a solution."""
        for block in self.variables:
            block.variable.save_value(x[self.columns(block.variable)])

    def problem(self, site_wide: Collection[str]) -> Problem:
        """The matrices. The variables of the `site_wide` owners belong to no production line."""
        read = Reader(self._first_columns)
        objective = added([read(cost) for cost in self.costs], 1)
        # cvxpy keeps a constraint as its left side minus its right side.
        excesses = stacked([read(block.constraint.expr) for block in self.rows])
        rows, row_upper = excesses.matrix(self._width), -excesses.constant
        rows.eliminate_zeros()
        sizes = [block.constraint.size for block in self.rows]
        equalities = [isinstance(block.constraint, cp.constraints.Equality) for block in self.rows]
        lower, upper, rounding, priority = np.zeros((4, self._width))
        integer, shared = np.zeros((2, self._width), bool)
        for block in self.variables:
            columns = self.columns(block.variable)
            lower[columns], upper[columns], integer[columns] = block.lower, block.upper, block.integer
            rounding[columns], priority[columns] = block.rounding, block.priority
            shared[columns] = block.owner in site_wide or bool(np.any(block.rounding))
        subjects = np.unique(
            [f"{block.owner}.{block.part}" for block in self.variables], return_inverse=True
        )[1]
        pairs = [np.array([self.columns(binary), self.columns(other)]) for binary, other in self.indicators]
        indicators = np.hstack([np.zeros((2, 0), int), *pairs])
        return Problem(
            cost=np.bincount(objective.columns, objective.values, self._width).astype(float),
            offset=float(objective.constant[0]),
            rows=rows,
            row_lower=np.where(np.repeat(equalities, sizes), row_upper, -np.inf),
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            integer=integer,
            rounding=rounding,
            priority=priority,
            line=_lines(rows, shared, integer & ~np.isin(np.arange(self._width), indicators[0])),
            subject=np.repeat(subjects, [block.variable.size for block in self.variables]),
            deferred=np.repeat([block.deferred for block in self.rows], sizes),
            polynomials=tuple(self._polynomial_rows(*entry) for entry in self.polynomials),
            indicators=indicators,
        )

    def _polynomial_rows(
        self, result: Variable, polynomial: Polynomial, inputs: Mapping[str, Variable | float]
    ) -> PolynomialRows:
        columns = {name: v if isinstance(v, float) else self.columns(v) for name, v in inputs.items()}
        return PolynomialRows(self.columns(result), polynomial, columns)


def _lines(rows: Any, shared: Array, decides: Array) -> Array:
    """Number the production lines: the sets of columns that rows tie together, site-wide rows aside.

    `shared` marks the site-wide columns, and `decides` the integers that are not mere indicators.
    A set without an integer decision, such as a battery, serves all lines and gets the number -1.
    """
    local = rows[abs(rows) @ shared == 0]
    graph = sp.block_array([[None, local.T], [local, None]]) if local.shape[0] else sp.eye_array(len(shared))
    labels = connected_components(graph.tocsr(), directed=False)[1][: len(shared)]
    return np.where(np.isin(labels, labels[decides & ~shared]), labels, -1)
