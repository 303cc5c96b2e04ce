"""What one plan hands to the next about the time beyond its horizon."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from ehms.series.clock import Instant


class TerminalTargets(BaseModel):
    model_config = ConfigDict(frozen=True)

    peak_aims_kw: dict[str, float] = {}
    """Per demand charge, the kW up to which a higher peak pays over the rest of its period."""
    sampled: Instant | None = None
    """The day on which the aims were worked out."""
    sampled_biases: dict[str, float] = {}
    """For the meter and each machine, the learnt factor on its energy that the aims allow for."""
    times: list[Instant] = []
    levels: dict[str, list[float]] = {}
    inflows: dict[str, list[float]] = {}
    """At `times`, each store's level and its cumulative inflow, in the look-ahead's plan of the next days."""
    ceilings: dict[str, list[float]] = {}
    """At `times`, the most that a store may hold if what must flow into it later is to fit."""
    floors: dict[str, list[float]] = {}
    """At `times`, the least that a store of batches must hold if what is drawn later is to be there."""
    peaks_kw: dict[str, float] = {}
    """Per demand charge, the peak that those days need or repay."""
    open_gap: float = 0.0
    """The gap to the LP relaxation that a search could not close. The next search may stop at it."""

    def but(self, **changes: object) -> "TerminalTargets":
        return self.model_copy(update=changes)

    def level(self, asset: str, moment: Instant) -> float | None:
        return self._at(self.levels.get(asset), moment)

    def ceiling(self, store: str, moment: Instant) -> float | None:
        return self._at(self.ceilings.get(store), moment)

    def floor(self, store: str, moment: Instant) -> float | None:
        return self._at(self.floors.get(store), moment)

    def inflow(self, store: str, start: Instant, end: Instant) -> float | None:
        first, last = (self._at(self.inflows.get(store), moment) for moment in (start, end))
        return None if first is None or last is None else last - first

    def peak(self, charge: str, opens: Instant) -> float | None:
        """The target peak of the billing period that opens at this instant."""
        return self.peaks_kw.get(charge) if self.times and self.times[0] > opens else None

    def _at(self, values: list[float] | None, moment: Instant) -> float | None:
        known = values and self.times[0] <= moment <= self.times[-1]
        return float(np.interp(moment, self.times, values or [])) if known else None
