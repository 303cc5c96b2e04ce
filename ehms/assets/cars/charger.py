"""A charger that can be set to any power within a range, or to nothing."""

from dataclasses import dataclass

import numpy as np

from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.series.grid import Array


@dataclass(frozen=True)
class Charger:
    least_kw: float = 0.0
    least_discharge_kw: float = 0.0
    turns_down: bool = False
    """Whether the guard and the reserve may lower its power, and not only stop it."""

    @property
    def has_least_power(self) -> bool:
        return bool(self.least_kw or self.least_discharge_kw)

    def below_least(self, kw: Array, tolerance: float) -> Array:
        least = np.where(kw > 0, self.least_kw, self.least_discharge_kw)
        return np.asarray((np.abs(kw) > tolerance) & (np.abs(kw) < least - tolerance))

    def shared(self, kw: Array, total_kw: float) -> Array:
        """Lower the power of charging cars, the most urgent first in `kw`, to at most a total.

        As many cars go on as the total has least powers for. They give up equal shares of what they have
        above that, and the others pause.
        """
        going_on = self.least_kw * np.arange(1, len(kw) + 1) <= total_kw + POWER_TOLERANCE_KW / 2
        least, above = self.least_kw * going_on, np.maximum(kw - self.least_kw, 0) * going_on
        share = np.clip((total_kw - least.sum()) / above.sum(), 0, 1) if above.any() else 0.0
        return np.asarray(least + share * above)
