from dataclasses import dataclass

import numpy as np

from ehms.series.grid import Array


@dataclass(frozen=True)
class Tiers:
    thresholds: tuple[float, ...]
    """Where each tier begins; the first at zero."""
    prices: tuple[float, ...]

    @property
    def steps(self) -> Array:
        """By how much the price changes at each threshold."""
        return np.diff(self.prices, prepend=0)

    def cost(self, amount: Array | float) -> Array:
        return np.asarray(np.maximum(np.asarray(amount)[..., None] - self.thresholds, 0) @ self.steps)
