"""What batteries, tanks and cars have in common."""

from dataclasses import dataclass

import numpy as np

from ehms.series.grid import Array


@dataclass(frozen=True)
class Cells:
    """Power is taken at the outer side of the losses, and is positive while charging."""

    capacity: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    lowest: float
    highest: float
    wear_cost: float
    """For each kWh that is delivered."""

    def stored(self, kw: Array) -> Array:
        return np.where(kw > 0, kw * self.charge_efficiency, kw / self.discharge_efficiency)

    def drawn(self, stored: Array) -> Array:
        return np.where(stored > 0, stored / self.charge_efficiency, stored * self.discharge_efficiency)

    def outside_ratings(self, kw: Array, tolerance: float) -> Array:
        too_low = kw < -self.discharge_kw - self.charge_kw * tolerance
        return too_low | (kw > self.charge_kw * (1 + tolerance))
