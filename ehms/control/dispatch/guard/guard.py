"""Compares where the meter is heading with each cap, and decides what is cut and what is restored."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehms.control.dispatch.guard.balancing import Balancer, Reach
from ehms.control.dispatch.guard.caps import CLEARANCE, LEAST_LEFT, Cap, Caps
from ehms.control.dispatch.guard.counted import Counters
from ehms.control.dispatch.guard.load import LAG, Load, LoadMonitor
from ehms.control.dispatch.guard.projection import Projection, planned_power
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.control.dispatch.guard.starts import Starts
from ehms.control.inputs.estimator import Estimator
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant
from ehms.series.grid import Array

log = logging.getLogger(__name__)

# A load beyond the plan's is restored only if this share of the cap stays free, so that nothing hunts.
_HYSTERESIS = 0.04
# A cut may save this share more than the site file says. Nothing is stopped for less until the meter tells.
_UNDERRATED = 0.2
# A battery keeps an interval's mean this share below its cap, since the last seconds are seen too late.
# Counters show even more of it too late, and get the whole clearance.
_CLEARANCE_OF_MEAN = 0.005
# Seconds. A battery's cut asks for a fresh plan once it has lasted this long, and counts as one cut across
# pauses that are shorter.
_EPISODE = 60.0


class Guard:
    def __init__(self, estimator: Estimator, saved: Mapping[str, Any]) -> None:
        self.estimator, self.spec = estimator, estimator.site.spec.guard
        self.monitor = LoadMonitor(estimator, saved)
        self.caps, self.balancer = Caps(self.monitor, saved), Balancer(self.monitor)
        self.shedder = Shedder(self.balancer)
        self.cause = ""
        self.beyond_reach: str | None = None
        self.wants_plan = False
        """Whether the last call of `amend` has changed so much that a fresh plan is due."""
        self._acted = -np.inf
        self._discharged: dict[str, tuple[Instant, Cap]] = {}
        """For each battery, when it last had to keep a cap."""
        self._plan_due = np.inf
        self._foreseen: tuple[Plan, tuple[Instant, Instant], Array, dict[str, Array]] | None = None

    @property
    def cuts(self) -> list[str]:
        """The assets that are held below their plan to keep a cap."""
        return [*self._discharged, *self.shedder.cuts]

    def measure(self, result: SimulationResult, sent: Values, counters: Counters | None) -> None:
        if self.spec.shed or self.monitor.batteries or self.monitor.generators:
            self.monitor.measure(result, sent, counters)

    def amend(
        self, now: Instant, plan: Plan, setpoints: Values, sent: Values, limits: list[Limit], exempt: set[str]
    ) -> Values:
        """The changes to `setpoints` that must hold now. `sent` are those in force."""
        self.wants_plan = False
        if not (self.spec.shed or self.balancer.corrects_the_plan):
            self.stand_down()
            return {}
        step = plan.grid.index(now) or 0
        until, shedder = float(plan.grid.ends[step]), self.shedder
        caps = self.caps.at(now, plan, until, limits)
        shedder.stand_down(exempt)
        self.monitor.expect(now, {**setpoints, **shedder.amended(setpoints, until)}, until)
        if (load := self.monitor.load(now)) is None:
            self.balancer.stand_down()
            self._discharged, self.beyond_reach = {}, None
            return shedder.amended(setpoints, until)
        # A charge that is saved for later in the step does nothing for a cap that ends sooner.
        reach = self.balancer.reach(now, setpoints, min([until, *(cap.end for cap in caps)]), exempt)
        before = dict(shedder.cuts)
        if caps and (starts := Starts.among(shedder, setpoints, sent, until, exempt)):
            projection = self._project(now, plan, until, caps, load, load.low, reach)
            if passed := starts.withhold(projection, caps, reach, self.monitor.power):
                self.cause = str(passed)
        if self.spec.shed and shedder.cuts == before and not 0 <= now - self._acted < LAG:
            self.beyond_reach = None
            projection = self._project(now, plan, until, caps, load, load.settled, reach)
            cap = max(caps, key=projection.excess_kw, default=None)
            if cap and projection.excess_kw(cap) > 1e-6 * abs(load.settled) + POWER_TOLERANCE_KW:
                self._shed(projection, cap, setpoints, until, reach, exempt)
            elif shedder.cuts:
                self._restore(projection, caps, setpoints, until, plan)
        if shedder.cuts != before:
            self._acted, self.wants_plan = now, True
            self.monitor.expect(now, {**setpoints, **shedder.amended(setpoints, until)}, until)
        if reach:
            self._balance(
                self._project(now, plan, until, caps, load, load.low, reach), caps, load, reach, sent
            )
        self.balancer.curtail(now, load, reach, setpoints, exempt)
        return {**shedder.amended(setpoints, until), **self.balancer.changes}

    def stand_down(self) -> None:
        self.shedder.stand_down()
        self.balancer.stand_down()
        self._discharged, self.beyond_reach = {}, None

    def _project(
        self,
        now: Instant,
        plan: Plan,
        until: Instant,
        caps: list[Cap],
        load: Load,
        kw: float,
        reach: dict[str, Reach],
    ) -> Projection:
        """From a present load of `kw`, with the machines as they are cut and the batteries as planned."""
        span = until, max([until, *(cap.end for cap in caps)])
        if self._foreseen is None or self._foreseen[0] is not plan or self._foreseen[1] != span:
            self._foreseen = plan, span, *planned_power(self.estimator, plan, span[1])
        ends, planned = self._foreseen[2:]
        meter_kw = np.full(len(ends), load.unexplained + kw - load.low)
        for name, power in planned.items():
            cut = self.shedder.cuts.get(name)
            meter_kw += np.minimum(power, cut.ceiling_kw or 0.0) if cut else power
        meter_kw[0] = kw + sum(battery.planned for battery in reach.values())
        return Projection(now, ends, planned, meter_kw)

    def _shed(
        self,
        projection: Projection,
        cap: Cap,
        setpoints: Values,
        until: Instant,
        reach: dict[str, Reach],
        exempt: set[str],
    ) -> None:
        """Go through the list until the excess is gone. A battery only counts here, and is set later."""
        clearance, shedder = CLEARANCE * cap.kw, self.shedder
        kw, unseen = projection.excess_kw(cap) + clearance, self.monitor.awaited_kw
        unlisted = [name for name in reach if name not in self.spec.shed]
        names = [name for name in (*unlisted, *self.spec.shed) if name not in exempt]
        tolerated = clearance + POWER_TOLERANCE_KW + self._spike_kw(projection, cap, names, reach)
        importing = projection.meter_kw + self.balancer.export_kw
        for name in names:
            if name in reach:
                saved = min(reach[name].spare, max(importing[0], 0.0))
                kw -= saved * projection.lasting(cap, np.minimum(importing, saved))
                importing = importing - saved
                if kw <= clearance:
                    return
                continue
            before, lasting = shedder.cuts.get(name), projection.lasting(cap, projection.planned.get(name))
            saved = shedder.slow(name, setpoints, kw / lasting, until, cap) * lasting
            kw, unseen = kw - saved, unseen + saved
            if kw > tolerated + _UNDERRATED * unseen:
                kw -= shedder.stop(name, setpoints, until, cap) * lasting
            if (cut := shedder.cuts.get(name)) and cut != before:
                self.cause = str(cap)
                log.warning("the guard sheds %.0f kW of %s, to keep %s", cut.saved_kw, name, cap.name)
            if kw <= clearance + _UNDERRATED * unseen + POWER_TOLERANCE_KW:
                return
        if kw - sum(projection.later_kw(cap, name) for name in names) > tolerated:
            self.beyond_reach = f"{cap} will be passed; nothing more can be shed"

    def _spike_kw(self, projection: Projection, cap: Cap, names: list[str], reach: dict[str, Reach]) -> float:
        """A stop costs a whole rest, so it waits to see a spike last, if the mean can be made good then."""
        left, (age, wait) = cap.end - projection.now, self.monitor.between_samples(projection.now)
        sheddable_kw = sum(reach[n].spare if n in reach else self.monitor.power[n] for n in names)
        has_time = not wait or projection.excess_kw(cap) * left <= sheddable_kw * (left - wait)
        if not (cap.is_mean and has_time):
            return 0.0
        # The sample has been booked since it came, and that energy is no more certain than the rest.
        return self.monitor.spike_kw(projection.now) * (1 + age / max(left, LEAST_LEFT))

    def _restore(
        self, projection: Projection, caps: list[Cap], setpoints: Values, until: Instant, plan: Plan
    ) -> None:
        """End the last cut if it has been held for long enough or its cap has ended, and the load fits."""
        name, cut = list(self.shedder.cuts.items())[-1]
        is_held = not cut.is_start and 0 <= projection.now - self._acted < self.spec.hold
        if is_held and any(cap.name == cut.cap.name for cap in caps):
            return
        if name in self.shedder.amended(setpoints, until):
            added = np.full(len(projection.ends), cut.saved_kw)
            if name in projection.planned:
                added[1:] = np.maximum(projection.planned[name][1:] - (cut.ceiling_kw or 0.0), 0)
            restored = replace(projection, meter_kw=projection.meter_kw + added + self.monitor.awaited_kw)
            planned_kw = _planned_kw(plan, projection.now, until)
            for cap in caps:
                spare = -restored.excess_kw(cap)
                # A plan that was made before a limit came is no guide to what fits under it.
                keeps_cap = _planned_kw(plan, cap.end, cap.end + self.caps.interval) <= cap.kw
                is_as_planned = keeps_cap and restored.meter_kw[0] <= planned_kw + CLEARANCE * cap.kw
                # Energy that is left over at an interval's end is no reason: the next would cut again.
                is_clear = min(spare, cap.kw - restored.meter_kw[0]) >= _HYSTERESIS * cap.kw
                if not (is_clear or (is_as_planned and spare >= CLEARANCE * cap.kw)):
                    return
        self.shedder.restore(name, setpoints, until)

    def _balance(
        self, projection: Projection, caps: list[Cap], load: Load, reach: dict[str, Reach], sent: Values
    ) -> None:
        now, was_lowered = projection.now, bool(self.balancer.lowered)
        importing = projection.meter_kw + self.balancer.export_kw
        spare = sum(battery.spare for battery in reach.values())
        of_the_mean = CLEARANCE if self.monitor.is_counted else _CLEARANCE_OF_MEAN

        def need(load_kw: float, band: float) -> float:
            needs = [0.0]
            for cap in caps:
                excess = projection.excess_kw(cap) + cap.overdue_kw + load_kw - load.low
                if was_lowered or excess > POWER_TOLERANCE_KW:
                    share = max(CLEARANCE, of_the_mean * cap.leverage)
                    clearance = max(share * cap.kw, 0.0 if cap.is_mean else band)
                    needs.append((excess + clearance) / projection.lasting(cap, np.minimum(importing, spare)))
            return max(needs)

        self.balancer.follow(now, load, reach, sent, need)
        standing = {(cap.name, cap.kw) for cap in caps}
        self._discharged = {
            name: (time, cap)
            for name, (time, cap) in self._discharged.items()
            if 0 <= now - time < _EPISODE and (self.balancer.lowered or (cap.name, cap.kw) in standing)
        }
        if not self.balancer.lowered:
            return
        cap = max(caps, key=projection.excess_kw)
        if not self._discharged:
            self._plan_due = now + _EPISODE
            log.warning("the guard uses %s, to keep %s", ", ".join(self.balancer.lowered), cap.name)
        if not self.shedder.cuts:
            self.cause = str(cap)
        self._discharged |= dict.fromkeys(self.balancer.lowered, (now, cap))
        if now >= self._plan_due:
            self._plan_due, self.wants_plan = np.inf, True


def _planned_kw(plan: Plan, start: Instant, end: Instant) -> float:
    """The plan's mean power in a span. Beyond the plan's end, that of its last step."""
    hours, kw = plan.grid.hours_within(start, end), [step.power_kw for step in plan.steps]
    return float(np.average(kw, weights=hours)) if hours.any() else kw[-1]
