"""Least-squares polynomials, with the degree chosen on samples that were held out."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

import numpy as np

from ehms.fitting.samples import VOLTAGE
from ehms.milp.polynomial import Polynomial
from ehms.series.grid import Array

HIGHEST_DEGREE = 4
FEWEST_SAMPLES = 8
_SAMPLES_PER_TERM = 3
_FOLDS = 10
_BLOCKS = 50
# Values closer than this share of their range are one operating point, seen through noise.
_SAME_POINT = 0.05
_GRID_POINTS = 20_000

Exponents: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class FittedCurve:
    polynomial: Polynomial
    """Its variable `V` stands for the voltage less 1 pu, as it is printed."""
    samples: int
    error: float
    """The root mean square on samples that were held out."""
    errors_by_degree: dict[int, float]

    @property
    def degree(self) -> int:
        return max((sum(power for _, power in term) for term in self.polynomial.terms), default=0)

    def __call__(self, values: Mapping[str, Array]) -> Array:
        return evaluate(self.polynomial, values)


def evaluate(polynomial: Polynomial, values: Mapping[str, Array]) -> Array:
    shifted = {name: value - 1 if name == VOLTAGE else value for name, value in values.items()}
    return np.asarray(polynomial(shifted) + sum(0 * value for value in values.values()))


def grid_over(ranges: Mapping[str, tuple[float, float]]) -> dict[str, Array]:
    count = min(int(_GRID_POINTS ** (1 / max(len(ranges), 1))), 401)
    axes = np.meshgrid(*(np.linspace(low, high, count) for low, high in ranges.values()))
    return {name: axis.ravel() for name, axis in zip(ranges, axes, strict=True)}


def highest_power(values: Array) -> int:
    """Two operating points fix a line, three a parabola, however often each was measured."""
    ordered = np.sort(values)
    count, index = 0, 0
    while index < len(ordered) and count <= HIGHEST_DEGREE:
        index = int(np.searchsorted(ordered, ordered[index] + _SAME_POINT * np.ptp(ordered), side="right"))
        count += 1
    return count - 1


def unexplained(values: Array, others: list[Array]) -> float:
    """The standard deviation that is left of `values` after a smooth function of the others."""
    degree = 3 if len(values) >= 10 * (len(others) + 1) else 1
    powers = [_scaled(other) ** power for other in others for power in range(1, degree + 1)]
    design = np.column_stack([np.ones(len(values)), *powers])
    return float(np.std(values - design @ np.linalg.lstsq(design, values)[0]))


def fit_curve(variables: Mapping[str, Array], measured: Array) -> FittedCurve:
    """The lowest degree, then the lowest power of each variable, within one standard error of the best."""
    trials = _Trials(variables, measured)
    limits = [highest_power(values) for values in variables.values()]
    scores: dict[int, tuple[float, float]] = {}
    for degree in range(HIGHEST_DEGREE + 1):
        terms = _terms(degree, limits)
        if max(map(sum, terms)) == degree and (score := trials.score(terms)):
            scores[degree] = score
    degree = next(d for d, (mean, _) in scores.items() if mean <= trials.as_good_as(min(scores.values())))
    best = scores[degree]
    for index in reversed(range(len(limits))):
        for power in reversed(range(min(limits[index], degree))):
            lower = [*limits[:index], power, *limits[index + 1 :]]
            score = trials.score(_terms(degree, lower))
            if score is None or score[0] > trials.as_good_as(best):
                break
            limits, best = lower, min(best, score)
    terms = _terms(degree, limits)
    error = (trials.score(terms) or best)[0] ** 0.5
    by_degree = {degree: mean**0.5 for degree, (mean, _) in scores.items()}
    return FittedCurve(trials.polynomial(terms), len(measured), error, by_degree)


def _terms(degree: int, limits: list[int]) -> list[Exponents]:
    return [term for term in product(*(range(limit + 1) for limit in limits)) if sum(term) <= degree]


def _scaled(values: Array) -> Array:
    return np.asarray(2 * (values - values.min()) / (np.ptp(values) or 1) - 1)


class _Trials:
    """Fits in variables scaled to -1 .. 1, where the normal equations are well conditioned."""

    def __init__(self, variables: Mapping[str, Array], measured: Array) -> None:
        self.variables, self.measured = variables, measured
        self.scaled = [_scaled(values) for values in variables.values()]
        # Neighbours in time are alike, so they are held out together.
        blocks = min(_BLOCKS, len(measured))
        fold_of_block = np.random.default_rng(0).permutation(blocks) % _FOLDS
        fold = fold_of_block[np.arange(len(measured)) * blocks // len(measured)]
        self.folds = [fold == number for number in np.unique(fold)]

    def as_good_as(self, score: tuple[float, float]) -> float:
        rounding = (1e-7 * float(np.abs(self.measured).max())) ** 2
        return score[0] + score[1] + rounding

    def design(self, terms: list[Exponents]) -> Array:
        design = np.ones((len(self.measured), len(terms)), order="F")
        for column, term in enumerate(terms):
            for values, power in zip(self.scaled, term, strict=True):
                for _ in range(power):
                    design[:, column] *= values
        return design

    def score(self, terms: list[Exponents]) -> tuple[float, float] | None:
        """The held-out mean square and its standard error. None if the samples do not fix these terms."""
        if len(terms) > 1 and len(terms) * _SAMPLES_PER_TERM > len(self.measured):
            return None
        design = self.design(terms)
        gram, moments = design.T @ design, design.T @ self.measured
        if np.linalg.cond(gram) > 1e10:
            return None
        squares = []
        for held in self.folds:
            rows, measured = design[held], self.measured[held]
            coefficients = np.linalg.lstsq(gram - rows.T @ rows, moments - rows.T @ measured)[0]
            squares.append(np.mean((rows @ coefficients - measured) ** 2))
        return float(np.mean(squares)), float(np.std(squares, ddof=1) / len(squares) ** 0.5)

    def polynomial(self, terms: list[Exponents]) -> Polynomial:
        scaled = []
        for name, values in self.variables.items():
            span, low = float(np.ptp(values)) or 1.0, float(values.min()) - (name == VOLTAGE)
            scaled.append(Polynomial.variable(name) * (2 / span) + Polynomial.constant(-2 * low / span - 1))
        total = Polynomial({})
        coefficients = np.linalg.lstsq(self.design(terms), self.measured)[0]
        for term, coefficient in zip(terms, coefficients, strict=True):
            part = Polynomial.constant(float(coefficient))
            for variable, power in zip(scaled, term, strict=True):
                for _ in range(power):
                    part = part * variable
            total = total + part
        return total
