"""Compares a store's level with the flows that should have moved it."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ehms.control.inputs.bias.evidence import Stretch
from ehms.domain.result import SimulationResult
from ehms.plugin.capabilities import HoldsStock
from ehms.series.grid import Array

# A stretch ends once the machines could have moved this share of the store, or after this many hours.
_TURNOVER = 0.25
_LONGEST = 4.0
_LEAST_READINGS = 4
# Within this share of empty or full, the level no longer follows the flows.
_EDGE = 0.02
# A change between two readings by this share of the store, which no flow explains, is a delivery.
_JUMP = 0.1
# However many readings there are, a change of level is not known better than this share of the store.
_RESOLUTION = 0.005
# Nor are the flows through it steadier than this share.
_UNSTEADINESS = 0.01


class LevelWatch:
    def __init__(self, store: HoldsStock, most_flow: float) -> None:
        self.store, self.signal = store, store.signals["level"]
        self._longest = min(_TURNOVER * self.signal.span / most_flow, _LONGEST)
        self.discard()

    def discard(self) -> None:
        """Begin a new stretch."""
        self._hours = self._expected = self._demand = 0.0
        self._amounts: dict[str, float] = defaultdict(float)
        self._moments = np.zeros((3, 3))
        """The sums of the products of 1, the hours and the surplus, over all readings."""
        self._surplus: float | None = None
        self._leeway = 0.0

    def observe(
        self, result: SimulationResult, flows: Mapping[str, Array], revision: Array, reading: float | None
    ) -> Stretch | None:
        """Follow one tick. The machines' `flows` add up to `revision` more than the simulation had."""
        name, hours, span = self.store.name, result.grid.hours, self.signal.span
        change = float(result.report.outputs[name]["level"][-1]) - self.store.level(result.snapshot)
        moved = (result.flows.made[name] - result.flows.taken[name]) * hours
        lots = result.flows.added[name] - result.flows.removed[name]
        self._demand += float((moved + lots).sum()) - change  # with any loss
        self._expected += change + float(revision @ hours)
        self._hours += float(hours.sum())
        for machine, flow in flows.items():
            self._amounts[machine] += float(flow @ hours)
            self._leeway += abs(float(flow @ hours)) / 2
        if reading is None:
            return None
        if not _EDGE * span < reading < self.signal.highest - _EDGE * span:
            return self.close()
        surplus = reading - self._expected
        if self._surplus is not None and abs(surplus - self._surplus) > _JUMP * span + self._leeway:
            self.discard()
            return None
        self._surplus, self._leeway = surplus, 0.0
        self._moments += np.outer((1, self._hours, surplus), (1, self._hours, surplus))
        return (
            self.close() if self._hours >= self._longest and self._moments[0, 0] >= _LEAST_READINGS else None
        )

    def close(self) -> Stretch | None:
        """End the stretch, and fit a straight line to its surplus."""
        moments, hours, amounts, demand = self._moments, self._hours, self._amounts, self._demand
        self.discard()
        if (count := moments[0, 0]) < _LEAST_READINGS:
            return None
        (of_time, together), (_, of_surplus) = (
            moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / count
        )
        slope = together / of_time
        noise = np.sqrt(max(of_surplus - slope * together, 0) / (count - 2) / of_time)
        floor = _RESOLUTION * self.signal.span + _UNSTEADINESS * (
            sum(map(abs, amounts.values())) + abs(demand)
        )
        flows = {machine: amount / hours for machine, amount in amounts.items()}
        return Stretch(
            flows=flows, demand=demand / hours, surplus=slope, error=np.hypot(noise, floor / hours)
        )
