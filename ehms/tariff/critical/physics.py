from typing import Any, Self

import numpy as np
from pydantic import AwareDatetime, Field, model_validator

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError
from ehms.plugin.capabilities import Notice, Stateful, TakesMessages
from ehms.plugin.state import State
from ehms.series.clock import CalendarTime
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.tariff.energy.physics import PerKwh
from ehms.units import Quantity


class Announcement(Notice):
    id: str
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    price: float | None = Field(None, ge=0)
    unit: str | None = None
    cancel: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.cancel and not (self.start and self.end and self.start < self.end):
            raise InputError("needs a 'start' and a later 'end'")
        if (self.price is None) != (self.unit is None):
            raise InputError("give 'price' and 'unit' together")
        return self


class Announced(State):
    peaks: dict[str, tuple[CalendarTime, CalendarTime, float]] = Field(default_factory=dict)


class CriticalPeaks(PerKwh, Stateful[Announced], TakesMessages):
    def __init__(self, known: Source | None, usual_price: float | None, currency: str) -> None:
        super().__init__("critical_peak", known)
        self.usual_price, self.currency = usual_price, currency
        self.topics = {"ldc/critical_peak": Announcement}

    def initial_state(self) -> Announced:
        return Announced()

    def price(self, snapshot: Snapshot) -> Array:
        """Where peaks overlap, the highest price holds."""
        grid, peaks = snapshot.grid, self.state(snapshot).peaks.values()
        price = super().price(snapshot) if self.inputs else np.zeros(len(grid))
        for start, end, extra in sorted(peaks, key=lambda peak: peak[2]):
            price = price + np.maximum(extra - price, 0) * grid.hours_within(start, end) / grid.hours
        return price

    def simulate(self, result: SimulationResult) -> None:
        super().simulate(result)
        peaks = self.state(result.snapshot).peaks
        result.leave(
            self.name, Announced(peaks={key: p for key, p in peaks.items() if p[1] > result.grid.end})
        )

    def notified(self, snapshot: Snapshot, notice: Any) -> Announced:
        peaks = dict(self.state(snapshot).peaks)
        peaks.pop(notice.id, None)
        if not notice.cancel:
            price = (
                Quantity(notice.price, notice.unit).to(f"{self.currency}/kWh")
                if notice.unit
                else self.usual_price
            )
            if price is None:
                raise InputError("needs a 'price' and 'unit', as the site has no tariff.critical_peak.price")
            peaks[notice.id] = (notice.start.timestamp(), notice.end.timestamp(), price)
        return Announced(peaks=peaks)
