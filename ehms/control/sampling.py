"""Days that stand for the rest of the billing period, so that a plan can tell what a higher peak is worth."""

from dataclasses import replace

import numpy as np

from ehms.control.estimator import Estimator
from ehms.core.snapshot import Snapshot
from ehms.planning.plan import Plan
from ehms.series.clock import DAY, HOUR, Instant
from ehms.series.grid import Grid
from ehms.tariff.demand.physics import DemandCharge
from ehms.tariff.energy.physics import ENERGY

_DAYS, _MOST_STEPS, _RENEWED = 7, 400, 6 * HOUR


class Sampler:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site = estimator, estimator.site
        self.charges = [own for own in self.site.assets.values() if isinstance(own, DemandCharge)]

    def adding(self, snapshot: Snapshot, plan: Plan | None) -> Snapshot:
        """With the aims of the plan in force, or with a sample if they are due again."""
        if plan and self._question(plan.grid.start) == self._question(snapshot.grid.start):
            return replace(snapshot, peak_aims=plan.peak_aims_kw)
        return replace(snapshot, sample=self._sample(snapshot))

    def _question(self, now: Instant) -> tuple[float, ...]:
        return (now // _RENEWED, *(charge.billing.periods(now, now).end for charge in self.charges))

    def _sample(self, snapshot: Snapshot) -> Snapshot | None:
        site, now = self.site, snapshot.grid.start
        if (left := max(self._question(now)[1:], default=now) - now) <= site.control.horizon:
            return None
        exact = any(asset.counts_steps for asset in site.assets.values())
        step = site.control.step if exact else max(site.control.step, HOUR)
        span = min(left, DAY * min(_DAYS, _MOST_STEPS * step // DAY))
        if span < site.control.horizon:
            return None
        grid = Grid.covering(now, step, span, site.zone)
        sample = site.snapshot(grid, snapshot.states, (), self.estimator.knowledge)
        # A forecast is too smooth to show what freedom is worth, so last week's prices stand in.
        week_ago = site.snapshot(Grid(grid.edges - 7 * DAY), snapshot.states, (), self.estimator.knowledge)
        unknown, then_unknown = (own.filled.get(f"{ENERGY}/price", False) for own in (sample, week_ago))
        prices = sample.series[ENERGY]["price"], week_ago.series[ENERGY]["price"]
        sample.series[ENERGY]["price"] = np.where(unknown & ~np.asarray(then_unknown), prices[1], prices[0])
        return replace(sample, is_sample=True)
