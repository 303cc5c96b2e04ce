"""How much of a material goes in or out for each unit of a process's rate."""

from dataclasses import dataclass

import numpy as np

from ehms.fitting.samples import Side
from ehms.series.grid import Array

# A ratio whose standard error is a larger share of it than this is not printed for the site file.
_LOOSEST = 0.1
# At least this share of a column's norm must be orthogonal to the other columns.
_DISTINCT = 0.05


@dataclass(frozen=True)
class Ratio:
    side: Side
    store: str
    value: float
    unit: str
    standard_error: float
    samples: int

    @property
    def usable(self) -> bool:
        return self.value > 0 and self.standard_error <= _LOOSEST * self.value

    def __str__(self) -> str:
        return f"{self.value:.5g} ± {self.standard_error:.2g} {self.unit}"


def per(unit: str, rate_unit: str) -> str:
    """`unit` divided by that of a rate, shortened: t/h by m3/h is t/m3, kW by t/h is kWh/t."""
    (amount, _, time), (output, _, rate_time) = unit.partition("/"), rate_unit.partition("/")
    if output.isalnum() and unit == "kW" and rate_time == "h":
        return f"kWh/{output}"
    if output.isalnum() and time and time == rate_time:
        return f"{amount}/{output}"
    return f"{unit}/({rate_unit})"


def first_coefficient(design: Array, measured: Array) -> tuple[float, float] | None:
    """The first least-squares coefficient and its standard error. None if its column is collinear."""
    first, others = design[:, 0], design[:, 1:]
    distinct = first - others @ np.linalg.lstsq(others, first)[0]
    size = float(np.linalg.norm(distinct))
    if size <= _DISTINCT * np.linalg.norm(first):
        return None
    coefficients, _, rank, _ = np.linalg.lstsq(design, measured)
    variance = np.sum((measured - design @ coefficients) ** 2) / max(len(measured) - int(rank), 1)
    return float(coefficients[0]), float(variance**0.5 / size)


def outliers(residuals: Array, measured: Array) -> Array:
    """Where a residual is far beyond the usual scatter, and large enough to matter."""
    off = np.abs(residuals - np.median(residuals))
    return np.asarray(off > max(10 * np.median(off), 0.1 * np.quantile(np.abs(measured), 0.9)))
