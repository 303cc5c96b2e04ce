"""What the guard defends: the utility's limits, the connection limit and each billing period's peak."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER, MeterState
from ehms.control.dispatch.guard.load import LAG, LoadMonitor
from ehms.domain.limit import Limit
from ehms.planning.plan import Plan
from ehms.series.clock import HOUR, Instant, floor_to
from ehms.series.grid import Array, TimeGrid
from ehms.tariff.demand.physics import DemandCharge

# A cut aims this share of a cap below it.
CLEARANCE = 0.015
# A load beyond the plan's is restored only if this share of the cap stays free, so that nothing hunts.
HYSTERESIS = 0.04
# A cut may save this share more than the site file says. Nothing is stopped for less until the meter tells.
UNDERRATED = 0.2
# Seconds. The meter's interval where no demand charge states one.
_USUAL_INTERVAL = 900.0
# An excess is spread over at least this many seconds, or an interval's last moments would shed everything.
LEAST_LEFT = 30.0
# A rise in the load that no asset explains is a spike until it has lasted this long.
_LONGEST_SPIKE = HOUR
_UTILITY = "the utility's limit"


@dataclass(frozen=True)
class Cap:
    name: str
    kw: float
    end: Instant
    allowed_kw: float
    """The mean power from now to the end at which the cap is just reached."""
    is_mean: bool = True
    """False if it holds at every moment."""
    leverage: float = 1.0
    """The kW by which the power must fall from now on, for each kW of the mean."""
    overdue_kw: float = 0.0
    """By how much more it must fall in an interval's last moments. Only a battery is quick enough."""
    start: Instant = -np.inf
    """Only of a cap that is still to come."""
    circuit: str | None = None
    """None if it is on the site's meter."""
    unit: str = "kW"

    def __str__(self) -> str:
        return f"{self.name} of {self.kw:.0f} {self.unit}"


class Caps:
    def __init__(self, monitor: LoadMonitor, saved: Mapping[str, Any]) -> None:
        self.monitor, self.estimator, self.site = monitor, monitor.estimator, monitor.estimator.site
        self.charges = self.site.demand_charges
        self.interval = min((charge.interval for charge in self.charges), default=_USUAL_INTERVAL)
        self._plan: Plan | None = None
        self._planned: tuple[Array, Array] = (np.empty(0), np.empty(0))
        """The start and the kW of each step, of the plan in force and of those that it has replaced."""
        self._loads: deque[Sequence[float]] = deque(saved.get("loads", ()))
        """For each recent plan, its time and the unexplained and explained kW that it found."""
        self._meant: dict[str, Sequence[float]] = dict(saved.get("meant", {}))
        """For each demand charge, the end of the billing period and the peak that the plans mean to set."""

    def checkpoint(self) -> dict[str, Any]:
        """So that a restart takes no spike as normal, and knows how much of the interval's energy is used."""
        drawn = self.monitor.energy.by_minute(floor_to(self.estimator.time, self.interval, self.site.zone))
        return {"loads": list(self._loads), "meant": dict(self._meant), "drawn": drawn}

    def shift(self, seconds: float) -> None:
        """The clock has jumped. A spike has lasted no longer for that."""
        self._loads = deque((time + seconds, *kw) for time, *kw in self._loads)

    def at(self, now: Instant, plan: Plan, step_end: Instant, limits: list[Limit]) -> list[Cap]:
        site, power_limits = self.site, self.site.tariff.limits
        start = floor_to(now, self.interval, site.zone)
        end = start + self.interval
        caps = []
        for opens, closes, kw in power_limits.spans(limits, start, end):
            if opens <= now < closes:
                span = max(opens, start), min(closes, end)
                drawn = self.monitor.energy.drawn(span[0], now, kw)
                caps.append(_on_mean(_UTILITY, kw, span, now, drawn))
        if (connection_kw := power_limits.connection_kw) is not None:
            caps.append(Cap("the connection limit", connection_kw, step_end, connection_kw, is_mean=False))
        if self.charges and plan is not self._plan:
            self._adopt(now, plan)
        return caps + [cap for charge in self.charges if (cap := self._peak(now, charge))]

    def ahead(self, now: Instant, end: Instant, limits: list[Limit]) -> list[Cap]:
        """The utility's limits in each interval of the meter, or part of one, that is still to begin."""
        first, caps = floor_to(now, self.interval, self.site.zone), []
        for opens, closes, kw in self.site.tariff.limits.spans(limits, now, end):
            if opens < end and closes > now:
                edges = np.clip([*np.arange(first, end, self.interval), end], opens, min(closes, end))
                spans = (span for span in pairwise(np.unique(edges).tolist()) if span[0] > now)
                caps += [Cap(_UTILITY, kw, until, kw, start=start) for start, until in spans]
        return caps

    def _peak(self, now: Instant, charge: DemandCharge) -> Cap | None:
        start, moment = floor_to(now, charge.interval, self.site.zone), self.estimator.snapshot()
        span = start, start + charge.interval
        period = charge.billed(moment, TimeGrid.between(*span))[0]
        if not (period.intervals[0] and period.share):
            return None
        if now >= self._meant[charge.name][0] and self._plan:  # a new billing period has begun
            self._weigh(now, charge, self._plan, 0.0)
        kw, meant = max(period.peak_so_far, period.floor_kw), self._meant[charge.name][1]
        margin = self.site.control.margin
        # A peak that the plan itself sets has been weighed against its price, and gets a tolerance.
        if meant > kw * (1 - max(margin, CLEARANCE) / 2):
            kw = max(kw, meant * (1 + margin + CLEARANCE))
        # The charge's state outlasts a restart, so its mean stands in for the time before that.
        state = charge.state(moment)
        is_counted = state.interval == start and state.interval_hours
        mean_kw = state.interval_kwh / state.interval_hours if is_counted else kw
        return _on_mean(
            "the billing period's peak", kw, span, now, self.monitor.energy.drawn(start, now, mean_kw)
        )

    def _adopt(self, now: Instant, plan: Plan) -> None:
        starts, kw = self._planned
        oldest = floor_to(now, max(charge.interval for charge in self.charges), self.site.zone)
        kept = (starts < plan.grid.start) & (np.append(starts[1:], np.inf)[: len(starts)] > oldest)
        planned = [step.power_kw for step in plan.steps]
        self._planned = np.append(starts[kept], plan.grid.starts), np.append(kw[kept], planned)
        self._plan, spike_kw = plan, self._spike_kw(now)
        for charge in self.charges:
            self._weigh(now, charge, plan, spike_kw)

    def _spike_kw(self, now: Instant) -> float:
        """How much more unexplained load a plan made now assumes than the recent plans did."""
        state, loads = MeterState.model_validate(dict(self.estimator.states.get(METER, {}))), self._loads
        loads.append((now, round(state.recent_kw, 3), round(state.recently_explained_kw, 3)))
        while len(loads) > 1 and not 0 <= now - loads[1][0] < _LONGEST_SPIKE:
            loads.popleft()
        unexplained = [kw - state.gain * explained_kw for _, kw, explained_kw in loads]
        return unexplained[-1] - min(unexplained)

    def _weigh(self, now: Instant, charge: DemandCharge, plan: Plan, spike_kw: float) -> None:
        """Find the peak that a plan means to set. It takes a spike as given, so that part raises nothing."""
        starts, kw = self._planned
        closes = charge.billing.periods(now, now).end
        meter, means = charge.means(TimeGrid(np.append(starts, plan.grid.end)), kw)
        highest = float(means[(meter.ends > now) & (meter.starts < closes)].max(initial=0))
        until, before = self._meant.get(charge.name, (closes, 0.0))
        self._meant[charge.name] = closes, max(highest - spike_kw, min(highest, before * (until == closes)))


def _on_mean(name: str, kw: float, span: tuple[Instant, Instant], now: Instant, drawn: float) -> Cap:
    """A cap on the mean over a span, in which `drawn` kW × s have been used."""
    past, left = now - span[0], max(span[1] - now, LEAST_LEFT)
    debt = drawn - kw * past
    overdue_kw = max(debt, 0.0) * (1 / max(span[1] - now, LAG) - 1 / left)
    return Cap(name, kw, span[1], kw - debt / left, leverage=1 + past / left, overdue_kw=overdue_kw)
