"""A store's level from step to step, between empty and full."""

import numpy as np

from ehms.series.grid import Array


def balance(
    first: float, kept: Array, gains: Array, full: float, may_spill: Array
) -> tuple[Array, Array, Array]:
    """For each step: the level at its end, the amount that spills, and the amount that is lacking.

    The level rises above `full` only by what is left after `may_spill` has spilt.
    """
    steps, level = [], first
    for share, gain, most in zip(kept.tolist(), gains.tolist(), may_spill.tolist(), strict=True):
        level = level * share + gain
        spilt, lack = min(max(level - full, 0.0), most), max(-level, 0.0)
        level = max(level - spilt, 0.0)
        steps.append((level, spilt, lack))
    levels, spills, lacks = np.array(steps).T
    return levels, spills, lacks
