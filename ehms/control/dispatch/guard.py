"""Between plans, sheds load before the meter interval's average passes a limit or the month's peak."""

import logging
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.dispatch.trial import offences, tried
from ehms.control.inputs.estimator import Estimator
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Plan, Values
from ehms.plugin.capabilities import CanBeStopped, can_turn_down
from ehms.series.clock import Instant, floor_to
from ehms.series.grid import TimeGrid

log = logging.getLogger(__name__)

# Seconds. The present power is a mean over this long, so that a motor's starting current sheds nothing.
_SMOOTHING = 10.0
# Seconds that the meter is given to show the effect of a cut.
_SETTLING = 5.0
# An excess is spread over at least this many seconds, or an interval's last moments would shed everything.
_LEAST_LEFT = 30.0
# Seconds. The meter's interval where no demand charge states one.
_USUAL_INTERVAL = 900.0
# Shedding aims this share of a cap below it.
_CLEARANCE = 0.015
# A load is restored only if this share of the cap stays free, so that the guard does not hunt.
_HYSTERESIS = 0.04


@dataclass(frozen=True)
class Cap:
    name: str
    kw: float
    start: Instant
    end: Instant


@dataclass(frozen=True)
class Cut:
    ceiling_kw: float | None
    """The most that the asset may draw; None if it is stopped."""
    saved_kw: float


class Guard:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site, self.spec = estimator, estimator.site, estimator.site.spec.guard
        self.charges = self.site.demand_charges
        self.interval = min((charge.interval for charge in self.charges), default=_USUAL_INTERVAL)
        self.cuts: dict[str, Cut] = {}
        self.cause = ""
        self.beyond_reach: str | None = None
        self._slices: deque[tuple[Instant, Instant, float]] = deque()
        self._acted = -np.inf
        self._applied: tuple[Values, Values] = ({}, {})
        """The setpoints that the cuts were last applied to, and the changes that this gave."""

    def measure(self, result: SimulationResult) -> None:
        grid, known = result.grid, ~np.isnan(result.meter.grid_kw)
        if self.spec.shed and known.any():
            keep = max([self.interval, *(charge.interval for charge in self.charges)])
            # One slice for each second is fine enough, however many samples it held.
            for second in np.unique(grid.starts[known] // 1).tolist()[-3600:]:
                within = known & (grid.starts // 1 == second)
                kw = float(np.average(result.meter.grid_kw[within], weights=grid.hours[within]))
                self._slices.append((float(grid.starts[within][0]), float(grid.ends[within][-1]), kw))
            while self._slices and not grid.end - keep < self._slices[0][1] <= grid.end:
                self._slices.popleft()

    def _drawn(self, start: Instant, end: Instant, otherwise_kw: float) -> float:
        """The energy drawn, in kW × s. Time that was not measured counts at `otherwise_kw`."""
        starts, ends, kw = np.array(self._slices).reshape(-1, 3).T
        seconds = np.clip(ends, start, end) - np.clip(starts, start, end)
        return float(seconds @ kw + (end - start - seconds.sum()) * otherwise_kw)

    def caps(self, now: Instant, plan: Plan, limits: list[Limit]) -> list[Cap]:
        site, power_limits = self.site, self.site.tariff.limits
        start = floor_to(now, self.interval, site.zone)
        end, moment = start + self.interval, self.estimator.snapshot()
        spans = [(limit.start, limit.end, limit.limit_kw) for limit in limits]
        spans += [
            (*span, kw) for when, kw in power_limits.scheduled for span in when.spans(start, end, site.zone)
        ]
        caps = [
            Cap("the utility's limit", kw, max(a, start), min(b, end)) for a, b, kw in spans if a <= now < b
        ]
        if power_limits.connection_kw is not None:
            caps.append(Cap("the connection limit", power_limits.connection_kw, now, end))
        planned = np.array([step.power_kw for step in plan.steps])
        for charge in self.charges:
            start = floor_to(now, charge.interval, site.zone)
            period = charge.billed(moment, TimeGrid.between(start, start + charge.interval))[0]
            if period.intervals[0] and period.share:
                # A peak that the plan itself sets has been weighed against its price.
                counted = charge.counted(plan.grid) & (
                    plan.grid.starts < charge.billing.periods(now, now).end
                )
                meant = planned[counted].max(initial=0) * (1 + site.control.margin + _CLEARANCE)
                kw = max(period.peak_so_far, period.floor_kw, meant)
                caps.append(Cap("the billing period's peak", kw, start, start + charge.interval))
        return caps

    def watch(
        self, now: Instant, plan: Plan, setpoints: Values, limits: list[Limit], exempt: set[str]
    ) -> bool:
        """Shed or restore. True if that has changed any cut."""
        sample, self.beyond_reach = self.estimator.latest((METER, "power")), None
        if not self.spec.shed or sample is None or sample[0] < self._acted + _SETTLING:
            return False
        since = max(now - _SMOOTHING, self._acted + _SETTLING / 2)
        kw = min(sample[1], self._drawn(since, now, sample[1]) / (now - since))
        caps, until = self.caps(now, plan, limits), self._step_end(now, plan)
        # The power at which the rest of the interval would just reach each cap.
        allowed = [
            cap.kw
            + (cap.kw * (now - cap.start) - self._drawn(cap.start, now, cap.kw))
            / max(cap.end - now, _LEAST_LEFT)
            for cap in caps
        ]
        if caps and kw > min(allowed) + 1e-6 * abs(kw) + POWER_TOLERANCE_KW:
            cap = caps[int(np.argmin(allowed))]
            return self._shed(now, setpoints, until, kw - min(allowed) + _CLEARANCE * cap.kw, cap, exempt)
        if not self.cuts or now < self._acted + self.spec.hold:
            return False
        name, cut = list(self.cuts.items())[-1]
        ceilings = (min(most, cap.kw) - _HYSTERESIS * cap.kw for most, cap in zip(allowed, caps, strict=True))
        amended = self.amended(now, plan, setpoints)
        if name in amended and sample[1] + cut.saved_kw > min(ceilings, default=np.inf):
            return False
        if (
            self._offends({**setpoints, **amended}, name, setpoints[name], until) is not None
            and name in amended
        ):
            return False  # restoring it would break a rule, such as its minimum rest
        del self.cuts[name]
        self._acted, self._applied = now, ({}, {})
        log.info("the guard restores %s", name)
        return True

    def _step_end(self, now: Instant, plan: Plan) -> Instant:
        return float(plan.grid.ends[plan.grid.index(now) or 0])

    def _shed(
        self, now: Instant, setpoints: Values, until: Instant, kw: float, cap: Cap, exempt: set[str]
    ) -> bool:
        values, before = {**setpoints, **self._applied[1]}, dict(self.cuts)
        for name in (name for name in self.spec.shed if name not in exempt):
            # The meter may fall by less than the asset's own power, so it is slowed again before any stop.
            while kw > POWER_TOLERANCE_KW and (saved := self._cut(name, values, kw, until)):
                kw -= saved
            if kw > POWER_TOLERANCE_KW:
                kw -= self._cut(name, values, None, until)
            if (cut := self.cuts.get(name)) and cut != before.get(name):
                log.warning("the guard sheds %.0f kW of %s, to keep %s", cut.saved_kw, name, cap.name)
        if kw > _CLEARANCE * cap.kw + POWER_TOLERANCE_KW:
            self.beyond_reach = f"{cap.name} of {cap.kw:.0f} kW will be passed; nothing more can be shed"
        if self.cuts == before:
            return False
        self._acted, self._applied, self.cause = now, ({}, {}), f"{cap.name} of {cap.kw:.0f} kW"
        return True

    def _cut(self, name: str, values: Values, kw: float | None, until: Instant) -> float:
        """Lower an asset in `values`, unless that breaks a rule. Returns the kW that the meter falls by."""
        if (lower := self._lowered(name, values[name], kw, until)) is None:
            return 0.0
        old, new = tried(self.estimator, values, until), tried(self.estimator, {**values, name: lower}, until)
        saved = float(old.meter.grid_kw[0] - new.meter.grid_kw[0])
        if saved < POWER_TOLERANCE_KW / 2 or self._new_offences(old, new):
            return 0.0
        earlier = self.cuts.pop(name, Cut(None, 0.0))
        self.cuts[name] = Cut(
            None if kw is None else float(new.loads.power[name][0]), earlier.saved_kw + saved
        )
        values[name] = lower
        return saved

    def _lowered(
        self, name: str, values: dict[str, Any], kw: float | None, until: Instant
    ) -> dict[str, Any] | None:
        """The asset's setpoints when it is turned down by up to `kw`, or stopped if `kw` is None."""
        asset, snapshot = self.site.assets[name], self.estimator.snapshot()
        if kw is not None:
            able = can_turn_down(self.site.assets).get(name)
            return able.turned_down(snapshot, values, kw, until)[0] if able else None
        if not isinstance(asset, CanBeStopped):
            return None
        rest = {**asset.safe_setpoints(snapshot), **asset.at_rest(snapshot)}
        return {key: asset.setpoints[key].to_json(value) for key, value in rest.items()}

    def _new_offences(self, old: SimulationResult, new: SimulationResult) -> set[str]:
        ranks = self.site.ranks[: self.site.ranks.index(Rank.LIMIT)]
        ranks = [rank for rank in ranks if rank != Rank.PRODUCTION]
        return offences(new, ranks) - offences(old, ranks)

    def _offends(self, values: Values, name: str, changed: dict[str, Any], until: Instant) -> str | None:
        old, new = (tried(self.estimator, case, until) for case in (values, {**values, name: changed}))
        return min(self._new_offences(old, new), default=None)

    def amended(self, now: Instant, plan: Plan, setpoints: Values) -> Values:
        """The cuts, applied to whatever the plan in force now says. One that would break a rule ends."""
        if not self.cuts:
            return {}
        if setpoints != self._applied[0]:
            until, changes = self._step_end(now, plan), Values()
            power = tried(self.estimator, setpoints, until).loads.power
            for name, cut in list(self.cuts.items()):
                kw = None if cut.ceiling_kw is None else max(float(power[name][0]) - cut.ceiling_kw, 0)
                lower = self._lowered(name, setpoints[name], kw, until)
                if lower is None or self._offends({**setpoints, **changes}, name, lower, until):
                    del self.cuts[name]
                elif lower != setpoints[name]:
                    changes[name] = lower
            self._applied = (setpoints, changes)
        return self._applied[1]

    def stand_down(self, assets: set[str] | None = None) -> None:
        """End the cuts of these assets, or of all."""
        if ending := self.cuts.keys() if assets is None else self.cuts.keys() & assets:
            self.cuts, self._applied = {n: cut for n, cut in self.cuts.items() if n not in ending}, ({}, {})
