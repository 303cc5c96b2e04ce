"""Finds the hours in which a plan loses most against its relaxation, as where new prices have a spike."""

from collections.abc import Iterator

import numpy as np

from ehms.series.grid import Array

_WINDOWS, _WIDTH = 3, 1 / 5


def dearest_windows(losses: Array, steps: Array, least: float) -> Iterator[tuple[int, int]]:
    """From each column's loss and step: the first and last step of each, while it loses over `least`."""
    timed = ~np.isnan(steps)
    regret = np.maximum(np.bincount(steps[timed].astype(int), losses[timed]), 0)
    reach = int(len(regret) * _WIDTH / 2)
    # Highest in the middle, so that the work can move to either side.
    weights = np.bartlett(2 * reach + 3)[1:-1]
    for _ in range(_WINDOWS if reach else 0):
        middle = int(np.convolve(regret, weights, "same").argmax())
        first, last = max(middle - reach, 0), middle + reach
        if regret[first : last + 1].sum() <= least:
            return
        regret[first : last + 1] = 0
        yield first, last
