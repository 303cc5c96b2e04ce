"""Reads the matrices off cvxpy's expressions, as cvxpy's compiler would take most of a re-plan's time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.series.grid import Array

# cvxpy carries no type annotations.
Expression = Any

_NONE = np.zeros(0, int)


@dataclass(frozen=True, slots=True, eq=False)
class Affine:
    """A vector: `constant`, plus a sparse matrix times the columns. Entries at one place add up."""

    rows: Array
    columns: Array
    values: Array
    constant: Array

    def matrix(self, width: int) -> Any:
        return sp.csr_array((self.values, (self.rows, self.columns)), shape=(len(self.constant), width))

    def scaled(self, factors: Array) -> "Affine":
        values = self.values * (factors[self.rows] if len(factors) > 1 else factors[0])
        return Affine(self.rows, self.columns, values, self.constant * factors)

    def mapped(self, count: int, to: Array, source: Array, weights: Array) -> "Affine":
        """The product with a matrix of `count` rows that has `weights` at the places (`to`, `source`)."""
        order = np.argsort(self.rows, kind="stable")
        lengths = np.bincount(self.rows, minlength=len(self.constant))
        firsts, taken = np.cumsum(lengths) - lengths, lengths[source]
        entries = order[np.arange(taken.sum()) + np.repeat(firsts[source] - np.cumsum(taken) + taken, taken)]
        values = self.values[entries] * np.repeat(weights, taken)
        constant = np.bincount(to, weights * self.constant[source], count)
        return Affine(np.repeat(to, taken), self.columns[entries], values, constant)

    def picked(self, rows: Array) -> "Affine":
        return self.mapped(len(rows), np.arange(len(rows)), rows, np.ones(len(rows)))

    def spread(self, size: int) -> "Affine":
        return self if len(self.constant) == size else self.picked(np.zeros(size, int))


def stacked(parts: Sequence[Affine]) -> Affine:
    firsts = np.cumsum([0, *(len(part.constant) for part in parts)])
    rows = [part.rows + first for part, first in zip(parts, firsts, strict=False)]
    return _joined(parts, rows, np.concatenate([[], *(part.constant for part in parts)]))


def added(parts: Sequence[Affine], size: int) -> Affine:
    parts = [part.spread(size) for part in parts]
    return _joined(
        parts, [part.rows for part in parts], sum((part.constant for part in parts), np.zeros(size))
    )


def _joined(parts: Sequence[Affine], rows: list[Array], constant: Array) -> Affine:
    columns, values = [part.columns for part in parts], [part.values for part in parts]
    return Affine(
        np.concatenate([_NONE, *rows]),
        np.concatenate([_NONE, *columns]),
        np.concatenate([[], *values]),
        constant,
    )


class Reader:
    """Reads expressions in vectors and scalars, with the operations that docs/asset-kinds.md lists."""

    def __init__(self, first_columns: Mapping[int, int]) -> None:
        self.first_columns, self._known = first_columns, dict[int, Affine]()

    def __call__(self, expression: Expression) -> Affine:
        if (known := self._known.get(id(expression))) is None:
            known = self._known[id(expression)] = self._read(expression)
        return known

    def _read(self, expression: Expression) -> Affine:
        if not hasattr(expression, "args"):
            return Affine(_NONE, _NONE, np.zeros(0), np.ravel(expression).astype(float))
        parts, size = expression.args, expression.size
        match type(expression).__name__:
            case "Variable":
                rows = np.arange(size)
                return Affine(rows, rows + self.first_columns[expression.id], np.ones(size), np.zeros(size))
            case "Constant" if len(expression.shape) < 2:
                return Affine(_NONE, _NONE, np.zeros(0), np.ravel(expression.value).astype(float))
            case "AddExpression":
                return added([self(part) for part in parts], size)
            case "NegExpression":
                return self(parts[0]).scaled(np.array([-1.0]))
            case "Promote" | "broadcast_to" | "reshape" if len(expression.shape) < 2:
                return self(parts[0]).spread(size)
            case "Hstack":
                return stacked([self(part) for part in parts])
            case "index" | "special_index":
                return self(parts[0]).picked(np.ravel(np.arange(parts[0].size)[expression.key]))
            case "Sum":
                return _total(self(parts[0]))
            case "cumsum":
                return self(parts[0]).mapped(size, *np.tril_indices(size), np.ones(size * (size + 1) // 2))
            case "DivExpression" if not self(parts[1]).values.size:
                return self(parts[0]).spread(size).scaled(1 / self(parts[1]).constant)
            case "MulExpression" if len(parts[0].shape) == 2:
                matrix = parts[0].value
                matrix = matrix if sp.issparse(matrix) and matrix.format == "csc" else sp.csc_array(matrix)
                source = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
                return self(parts[1]).mapped(size, matrix.indices, source, matrix.data)
            case "multiply" | "MulExpression" as name:
                factor, other = sorted(map(self, parts), key=lambda part: part.values.size)
                if not factor.values.size:
                    product = other.spread(max(part.size for part in parts)).scaled(factor.constant)
                    return product if name == "multiply" else _total(product)
        raise TypeError(
            f"a formulation must be linear in vectors, which this {type(expression).__name__} is not"
        )


def _total(vector: Affine) -> Affine:
    return Affine(
        np.zeros_like(vector.rows), vector.columns, vector.values, vector.constant.sum(keepdims=True)
    )
