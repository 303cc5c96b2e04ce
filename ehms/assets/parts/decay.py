"""What a level does over a step while it leaks in proportion to itself."""

import math

import numpy as np

from ehms.series.grid import Array


def leak_rate(share_per_hour: float) -> float:
    """The continuous rate at which this share is lost in an hour."""
    return -math.log1p(-share_per_hour)


def decay(rate: float, hours: Array) -> tuple[Array, Array]:
    """Per step, the share of a level that is kept, and the hours for which a steady flow counts.

    The solution is exact, so a step gives the same level whether it is simulated whole or in slices.
    """
    if not rate:
        return np.ones(len(hours)), hours
    return np.exp(-rate * hours), -np.expm1(-rate * hours) / rate


def decayed(first: float, kept: Array, gains: Array) -> Array:
    """The level at the end of each step."""
    levels = np.empty(len(kept))
    for step, (share, gain) in enumerate(zip(kept.tolist(), gains.tolist(), strict=True)):
        first = levels[step] = first * share + gain
    return levels
