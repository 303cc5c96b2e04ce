"""A typical day that stands for the rest of the billing period, to tell what a higher peak is worth."""

from dataclasses import replace

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.estimator import Estimator
from ehms.core.snapshot import Snapshot
from ehms.planning.plan import Plan
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.grid import Array, Grid
from ehms.tariff.demand.physics import DemandCharge, DemandState
from ehms.tariff.energy.physics import ENERGY

_DAYS = 14


class Sampler:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site = estimator, estimator.site
        self.charges = [own for own in self.site.assets.values() if isinstance(own, DemandCharge)]

    def adding(self, snapshot: Snapshot, plan: Plan | None, at_leisure: bool) -> Snapshot:
        """With the aims of the plan in force; and once a day, when no hurry forbids it, with a sample."""
        now, aims = snapshot.grid.start, {}
        today = floor_to(now, DAY, self.site.zone)
        renew = plan is None or (at_leisure and plan.sampled != today)
        for charge in self.charges if plan else ():
            assert plan is not None
            if plan.grid.start >= charge.billing.periods(now, now).start:
                # What a plan has drawn is paid for, and the next may draw it again without a margin.
                paid, aim = charge.state(snapshot).peak_kw, plan.peak_aims_kw.get(charge.name, 0.0)
                steps = np.flatnonzero(charge.counted(plan.grid) & (plan.grid.starts < now))
                drawn = min(max((plan.steps[step].power_kw for step in steps), default=0.0), paid)
                aims[charge.name] = max(min(aim, paid) if renew else aim, drawn)
        sample = self._sample(snapshot, today) if renew else None
        return replace(
            snapshot, peak_aims=aims, sample=sample, sampled=plan.sampled if plan and not renew else today
        )

    def _sample(self, snapshot: Snapshot, today: Instant) -> Snapshot | None:
        site, now = self.site, snapshot.grid.start
        periods = {own.name: own.billing.periods(now, now) for own in self.charges}
        if max((period.end for period in periods.values()), default=now) - now <= site.control.horizon:
            return None
        exact = any(asset.counts_steps for asset in site.assets.values())
        step = site.control.step if exact else max(site.control.step, HOUR)
        grid = Grid.covering(today, step, DAY * max(site.control.horizon // DAY, 1), site.zone)
        # It starts and ends as the site file says, like any day to come, and with no peak paid for.
        states = {
            name: DemandState(period=period.start).model_dump(mode="json") for name, period in periods.items()
        }
        states |= {name: state for name, state in snapshot.states.items() if name == METER}
        sample = site.snapshot(grid, states, (), self.estimator.knowledge)
        if (typical := self._typical_prices(grid)) is not None:
            sample.series[ENERGY]["price"] = typical
        return replace(sample, margin=snapshot.margin, is_sample=True)

    def _typical_prices(self, grid: Grid) -> Array | None:
        """The mean of each day's dearest step, second dearest and so on. A plain mean would be too smooth."""
        days = []
        for shift in DAY * np.arange(_DAYS):
            day = self.site.snapshot(Grid(grid.edges - shift), knowledge=self.estimator.knowledge)
            if f"{ENERGY}/price" not in day.filled:
                days.append(day.series[ENERGY]["price"])
        if not days:
            return None
        ranks = np.argsort(np.argsort(np.mean(days, axis=0), kind="stable"))
        return np.asarray(np.sort(days).mean(axis=0)[ranks])
