"""What the meter will read in the rest of its interval: the present load, and then the plan's next steps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehms.control.dispatch.guard.caps import LEAST_LEFT, Cap
from ehms.control.inputs.estimator import Estimator
from ehms.planning.plan import Plan
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array, TimeGrid


def planned_power(estimator: Estimator, plan: Plan, until: Instant) -> tuple[Array, dict[str, Array]]:
    """The ends of the plan's steps from now to `until`, and each asset's kW in them."""
    now, edges = estimator.time, plan.grid.edges
    grid = TimeGrid(np.unique(np.clip(edges, now, until)))
    if len(grid) < 2:
        return np.array([until]), {}
    result = estimator.site.advance(estimator.snapshot_on(grid), plan.setpoints_on(grid))
    return np.append(grid.ends[:-1], until), {
        name: kw + result.zeros() for name, kw in result.loads.power.items()
    }


@dataclass(frozen=True, eq=False)
class Projection:
    now: Instant
    ends: Array
    """Of the present step and the next ones."""
    planned: Mapping[str, Array]
    """Each asset's kW in these steps; empty if there is only the present one."""
    meter_kw: Array
    swing: tuple[TimeGrid, Array] | None = None
    """By how much the load will differ from the first of `meter_kw` within the present step."""

    def _mean(self, cap: Cap, values: Array) -> float:
        seconds = np.diff(np.minimum(np.append(self.now, self.ends), cap.end))
        return float(np.average(values, weights=seconds)) if cap.is_mean else float(values[0])

    def excess_kw(self, cap: Cap) -> float:
        """By how much the power must fall, on average over the time that is left, to keep a cap."""
        excess = self._mean(cap, self.meter_kw) - cap.allowed_kw
        if self.swing is None:
            return excess
        grid, kw = self.swing
        hours = grid.hours_within(self.now, min(cap.end, self.ends[0]))
        return excess + float(
            kw @ hours * HOUR / (cap.end - self.now) if cap.is_mean else kw[hours > 0].max(initial=0)
        )

    def lasting(self, cap: Cap, kw: Array | None) -> float:
        """The share of the time left for which a cut works, if it can take no more than `kw` in each step."""
        if kw is None or kw[0] <= 0:
            return 1.0
        least = min(LEAST_LEFT / (cap.end - self.now), 1.0)
        return max(self._mean(cap, np.clip(kw / kw[0], 0, 1)), least)

    def later_kw(self, cap: Cap, name: str) -> float:
        """The mean power that an asset draws in later steps beyond what it draws in this one."""
        kw = self.planned.get(name)
        return 0.0 if kw is None else self._mean(cap, np.maximum(kw - kw[0], 0))
