"""Gathers what a plan needs to look beyond its horizon: a typical day of the month, and the next days."""

from dataclasses import replace

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.inputs.estimator import Estimator
from ehms.control.triggers import Urgency
from ehms.domain.snapshot import Snapshot
from ehms.domain.terminal_targets import TerminalTargets
from ehms.planning.lookahead.reach import can_look_ahead, look_beyond, rough_step, without_timed_rules
from ehms.planning.plan import Plan
from ehms.plugin.capabilities import HasBias
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.grid import Array, TimeGrid
from ehms.tariff.demand.physics import DemandState
from ehms.tariff.energy.physics import ENERGY

# The typical day's prices are taken from this many past days.
_DAYS = 14
# The terminal targets are computed again once they are this old.
_RENEWED = 4 * HOUR
# The peak aims are worked out again once a machine is seen to need this share more or less energy.
_NEW_BIAS = 0.05
# One scheduled cycle in so many searches in full. The others only shift the plan, unless its gap widens.
_SEARCHES_EVERY = 4


class LookAhead:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site = estimator, estimator.site
        self.charges = self.site.demand_charges
        self.step = rough_step(without_timed_rules(self.site))

    def adding(self, snapshot: Snapshot, plan: Plan | None, urgency: Urgency) -> Snapshot:
        """Add the last plan's terminal targets, and the inputs to renew them if the cycle has time."""
        now, terminal_targets = snapshot.grid.start, plan.outlook if plan else TerminalTargets()
        today, at_leisure = floor_to(now, DAY, self.site.zone), urgency is not Urgency.HURRIED
        has_news = urgency is Urgency.THOROUGH
        biases = self._biases(snapshot)
        has_learnt = any(
            abs(factor / terminal_targets.sampled_biases.get(name, 1.0) - 1) > _NEW_BIAS
            for name, factor in biases.items()
        )
        samples = at_leisure and (terminal_targets.sampled != today or has_learnt)
        is_old = (
            samples
            or has_news
            or not terminal_targets.times
            or now >= terminal_targets.times[0] - self.step + _RENEWED
        )
        searches = has_news or (at_leisure and now // self.site.control.every % _SEARCHES_EVERY == 0)
        terminal_targets = terminal_targets.but(
            peak_aims_kw=self._aims(snapshot, plan, samples) if plan else {},
            open_gap=0.0 if searches or samples else terminal_targets.open_gap,
        )
        if samples:
            terminal_targets = terminal_targets.but(sampled=today, sampled_biases=biases)
        return replace(
            snapshot,
            terminal_targets=terminal_targets,
            typical_day=self._typical_day(snapshot, today) if samples else None,
            next_days=self._next_days(snapshot) if at_leisure and is_old else None,
        )

    def _biases(self, snapshot: Snapshot) -> dict[str, float]:
        """The factor on each machine's energy for a unit of output, and on the load that the meter reads."""
        biases = {name: machine.bias(snapshot) for name, machine in self.site.having(HasBias).items()}
        factors = {name: bias.power / min(bias.flows.values(), default=1.0) for name, bias in biases.items()}
        return factors | {METER: 1 + self.site.meter.gain(snapshot)}

    def _aims(self, snapshot: Snapshot, plan: Plan, samples: bool) -> dict[str, float]:
        """For each demand charge, the peak that the next plan may go up to."""
        now, aims = snapshot.grid.start, {}
        for charge in self.charges:
            if plan.grid.start >= charge.billing.periods(now, now).start:
                # What a plan has drawn is paid for, and the next may draw it again without a margin.
                paid, aim = charge.state(snapshot).peak_kw, plan.outlook.peak_aims_kw.get(charge.name, 0.0)
                meter, means = charge.means(plan.grid, np.array([step.power_kw for step in plan.steps]))
                drawn = min(
                    float(means[np.maximum(meter.starts, plan.grid.start) < now].max(initial=0)), paid
                )
                aims[charge.name] = max(min(aim, paid) if samples else aim, drawn)
        return aims

    def _next_days(self, snapshot: Snapshot) -> Snapshot | None:
        """A coarse snapshot that reaches beyond the horizon."""
        site, control = self.site, self.site.control
        if not (control.look_beyond and can_look_ahead(without_timed_rules(site))):
            return None
        now = snapshot.grid.start
        grid = TimeGrid.covering(now, self.step, control.horizon + look_beyond(site, now), site.zone)
        days = site.snapshot(
            grid, snapshot.states, snapshot.limits, self.estimator.knowledge, self.estimator.known()
        )
        return replace(days, margin=snapshot.margin, overrides=snapshot.overrides)

    def _typical_day(self, snapshot: Snapshot, today: Instant) -> Snapshot | None:
        site, now = self.site, snapshot.grid.start
        periods = {charge.name: charge.billing.periods(now, now) for charge in self.charges}
        if max((period.end for period in periods.values()), default=now) - now <= site.control.horizon:
            return None
        grid = TimeGrid.covering(
            today, rough_step(site), DAY * max(site.control.horizon // DAY, 1), site.zone
        )
        # The typical day starts from the site file's initial states, with no peak paid for yet.
        states = {
            name: DemandState(period=period.start).model_dump(mode="json") for name, period in periods.items()
        }
        states |= {name: state for name, state in snapshot.states.items() if name == METER}
        bare = replace(snapshot, grid=grid, states={})
        for name, machine in site.having(HasBias).items():
            states[name] = machine.with_bias(bare, machine.bias(snapshot)).model_dump(mode="json")
        sample = site.snapshot(grid, states, (), self.estimator.knowledge)
        if (typical := self._typical_prices(grid)) is not None:
            sample.series[ENERGY]["price"] = typical
        return replace(sample, margin=snapshot.margin, is_typical=True)

    def _typical_prices(self, grid: TimeGrid) -> Array | None:
        """The mean of each day's dearest step, second dearest and so on. A plain mean would be too smooth."""
        days = []
        for shift in DAY * np.arange(_DAYS):
            day = self.site.snapshot(TimeGrid(grid.edges - shift), knowledge=self.estimator.knowledge)
            if f"{ENERGY}/price" not in day.filled:
                days.append(day.series[ENERGY]["price"])
        if not days:
            return None
        ranks = np.argsort(np.argsort(np.mean(days, axis=0), kind="stable"))
        return np.asarray(np.sort(days).mean(axis=0)[ranks])
