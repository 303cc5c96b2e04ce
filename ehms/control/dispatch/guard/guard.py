"""Compares where the meter is heading with each cap, and decides what is cut and what is restored."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ehms.control.dispatch.guard.balancing import Balancer, Reach
from ehms.control.dispatch.guard.caps import CLEARANCE, HYSTERESIS, LEAST_LEFT, UNDERRATED, Cap, Caps
from ehms.control.dispatch.guard.circuits.guard import CircuitGuard, cap_of
from ehms.control.dispatch.guard.counted import Counters
from ehms.control.dispatch.guard.course import PresentCourse
from ehms.control.dispatch.guard.early_stops import EarlyStops
from ehms.control.dispatch.guard.load import LAG, Load, LoadMonitor
from ehms.control.dispatch.guard.projection import Projection, planned_power
from ehms.control.dispatch.guard.ramp_down import RAMP
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.control.dispatch.guard.starts import Starts
from ehms.control.dispatch.guard.turns import Turns
from ehms.control.inputs.estimator import Estimator
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant
from ehms.series.grid import Array

log = logging.getLogger(__name__)

# A battery keeps an interval's mean this share below its cap, since the last seconds are seen too late.
# Counters show even more of it too late, and get the whole clearance.
_CLEARANCE_OF_MEAN = 0.005
# Seconds. A battery's cut asks for a fresh plan once it has lasted this long, and counts as one cut across
# pauses that are shorter.
_EPISODE = 60.0
# Seconds in which plans learn of an unlisted load. A circuit in trouble asks for a plan this often.
_LEARNT = 300.0


class Guard:
    def __init__(self, estimator: Estimator, saved: Mapping[str, Any]) -> None:
        self.estimator, self.spec = estimator, estimator.site.spec.guard
        self.monitor = LoadMonitor(estimator, saved)
        self.caps, self.balancer = Caps(self.monitor, saved), Balancer(self.monitor)
        self.shedder = Shedder(self.balancer)
        self.circuits, self.early_stops = CircuitGuard(self.shedder), EarlyStops(self.shedder, self.caps)
        self._course, self._turns = PresentCourse(estimator), Turns(self.shedder)
        self.cause = ""
        self._beyond_reach: str | None = None
        self.wants_plan = False
        """Whether the last call of `amend` has changed so much that a fresh plan is due."""
        self._acted: dict[str | None, Instant] = {}
        """When a cut last began or ended, for each circuit and under None for the site."""
        self._circuits_plan_due: Instant | None = None
        self._discharged: dict[str, tuple[Instant, Cap]] = {}
        """For each battery, when it last had to keep a cap."""
        self._plan_due = np.inf
        self._foreseen: tuple[Plan, tuple[Instant, Instant], Array, dict[str, Array]] | None = None

    @property
    def cuts(self) -> list[str]:
        """The assets that are held below their plan to keep a cap."""
        clipped = (name for name in self.circuits.clipping.lowered if name not in self._discharged)
        return [*self._discharged, *clipped, *self.shedder.cuts]

    @property
    def beyond_reach(self) -> str | None:
        """What cannot be kept, for an alarm."""
        texts = [self._beyond_reach, *self.circuits.beyond_reach(self.estimator.time)]
        return ". ".join(filter(None, texts)) or None

    def measure(self, result: SimulationResult, sent: Values, counters: Counters | None) -> None:
        if self.spec.shed or self.monitor.batteries or self.monitor.generators or self.circuits.monitors:
            self.monitor.measure(result, sent, counters)
        for monitor in self.circuits.monitors:
            monitor.measure(result, sent)

    def amend(
        self, now: Instant, plan: Plan, setpoints: Values, sent: Values, limits: list[Limit], exempt: set[str]
    ) -> Values:
        """The changes to `setpoints` that must hold now. `sent` are those in force."""
        self.wants_plan = False
        if not (self.spec.shed or self.balancer.corrects_the_plan or self.circuits.monitors):
            self.stand_down()
            return {}
        step = plan.grid.index(now) or 0
        until, shedder = float(plan.grid.ends[step]), self.shedder
        caps = self.caps.at(now, plan, until, limits)
        shedder.stand_down(exempt)
        self.monitor.expect(now, {**setpoints, **shedder.amended(setpoints, until)}, until)
        if (load := self.monitor.load(now)) is None:
            self._release()
            return shedder.amended(setpoints, until)
        # A charge that is saved for later in the step does nothing for a cap that ends sooner.
        reach = self.balancer.reach(now, setpoints, min([until, *(cap.end for cap in caps)]), exempt)
        before, starts = dict(shedder.cuts), Starts.among(shedder, setpoints, sent, until, exempt)
        if self.circuits.monitors:
            reach = self._keep_circuits(now, setpoints, sent, until, starts, reach, exempt)
        if caps and starts:
            projection = self._project(
                now, plan, setpoints, caps, load, load.low, reach, exempt, starts.withheld
            )
            if passed := starts.withhold(projection, caps, reach, self.monitor.power):
                self.cause = str(passed)
        is_shown = not any(0 <= now - time < LAG for time in self._acted.values())
        if self.spec.shed and shedder.cuts == before and is_shown:
            self._beyond_reach = None
            projection = self._project(now, plan, setpoints, caps, load, load.settled, reach, exempt)
            cap = max(caps, key=projection.excess_kw, default=None)
            if cap and projection.excess_kw(cap) > 1e-6 * abs(load.settled) + POWER_TOLERANCE_KW:
                self._shed(projection, cap, setpoints, until, reach, exempt)
            elif shedder.cuts:
                # A phase may end a little sooner than stated. Its load must not seem to go twice.
                doubt_kw = (load.assured - load.low) * (0 <= now - self._course.changed < RAMP)
                projection = replace(projection, meter_kw=projection.meter_kw + doubt_kw)
                self._restore(projection, caps, setpoints, plan, limits, exempt)
            lasting_kw = load.unexplained - self.monitor.spike_kw(now) + load.settled - load.low
            if shedder.cuts == before and (
                passed := self.early_stops.wind_down(now, plan, setpoints, until, limits, lasting_kw, exempt)
            ):
                self.cause = str(passed)
        if shedder.cuts != before:
            changed = [
                cut
                for name, cut in {**before, **shedder.cuts}.items()
                if before.get(name) != shedder.cuts.get(name)
            ]
            self._acted |= dict.fromkeys((cut.cap.circuit for cut in changed), now)
            self.wants_plan = True
            for monitor in (self.monitor, *self.circuits.monitors):
                monitor.expect(now, {**setpoints, **shedder.amended(setpoints, until)}, until)
        if reach:
            projection = self._project(now, plan, setpoints, caps, load, load.low, reach, exempt)
            self._balance(projection, caps, load, reach, sent)
        clipped = self.circuits.clipping.changes
        self.balancer.curtail(now, load, reach, {**setpoints, **clipped}, exempt)
        changes = {**shedder.amended(setpoints, until), **clipped, **self.balancer.changes}
        return {**changes, **self._turns.kept({**setpoints, **changes}, sent, until, exempt)}

    def stand_down(self) -> None:
        self.shedder.stand_down()
        self._release()

    def _release(self) -> None:
        """End all but the cuts of machines."""
        self.balancer.stand_down()
        self.circuits.stand_down()
        self._discharged, self._beyond_reach = {}, None

    def _keep_circuits(
        self,
        now: Instant,
        setpoints: Values,
        sent: Values,
        until: Instant,
        starts: Starts | None,
        reach: dict[str, Reach],
        exempt: set[str],
    ) -> dict[str, Reach]:
        """Returns the reach that the circuits leave the batteries for the site's own caps."""
        circuits = self.circuits
        for monitor in circuits.monitors:
            monitor.expect(now, {**setpoints, **self.shedder.amended(setpoints, until)}, until)
        narrowed = circuits.clipping.clip(now, circuits.loads(now), reach, setpoints, sent, exempt)
        usable = {name: replace(r, least=narrowed[name].least) for name, r in reach.items()}
        withheld = circuits.withhold(now, starts, usable) if starts else None
        if passed := circuits.shed(now, setpoints, until, usable, exempt) or withheld:
            self.cause = str(passed)
        elif circuits.clipping.lowered and not self.shedder.cuts:
            self.cause = str(cap_of(next(iter(circuits.clipping.lowered.values())), until))
        # A plan can move what the guard may not, and a battery does not last.
        if not (circuits.clipping.lowered or circuits.beyond_reach(now)):
            self._circuits_plan_due = None
        elif self._circuits_plan_due is None:
            self._circuits_plan_due = now + _EPISODE
        elif now >= self._circuits_plan_due:
            self._circuits_plan_due, self.wants_plan = now + _LEARNT, True
        return narrowed

    def _project(
        self,
        now: Instant,
        plan: Plan,
        setpoints: Values,
        caps: list[Cap],
        load: Load,
        kw: float,
        reach: dict[str, Reach],
        exempt: set[str],
        as_planned: Collection[str] = (),
    ) -> Projection:
        """From a present load of `kw`, with the machines as they are cut and the batteries as planned."""
        until = float(plan.grid.ends[plan.grid.index(now) or 0])
        span = until, max([until, *(cap.end for cap in caps)])
        if self._foreseen is None or self._foreseen[0] is not plan or self._foreseen[1] != span:
            self._foreseen = plan, span, *planned_power(self.estimator, plan, span[1])
        ends, planned = self._foreseen[2:]
        values = {**setpoints, **self.shedder.amended(setpoints, until)}
        course = self._course.of(values, *ends.tolist())
        meter_kw = np.full(len(ends), load.unexplained + kw - load.low)
        for name, power in planned.items():
            if (cut := self.shedder.cuts.get(name)) and name not in as_planned:
                held = np.array([course.mean(course.power(name), *step) for step in pairwise([now, *ends])])
                power = (
                    held if cut.ceiling_kw is None else np.minimum(power, np.maximum(held, cut.ceiling_kw))
                )
            meter_kw += power
        meter_kw[0] = kw + sum(battery.planned for battery in reach.values())
        # A load that is sure to end, such as that of a shut-down, is no reason to shed more.
        falls = [
            np.minimum(course.swing([n]), 0)
            for n in self._course.machines
            if not (n in exempt or course.is_steady(n))
        ]
        return Projection(
            now, ends, planned, meter_kw, (course.grid, np.sum(falls, axis=0)) if falls else None
        )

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
        names = shedder.in_order(reach, exempt)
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
            if kw > tolerated + UNDERRATED * unseen:
                kw -= shedder.stop(name, setpoints, until, cap) * lasting
            if (cut := shedder.cuts.get(name)) and cut != before:
                self.cause = str(cap)
                log.warning("the guard sheds %.0f kW of %s, to keep %s", cut.saved_kw, name, cap.name)
            if kw <= clearance + UNDERRATED * unseen + POWER_TOLERANCE_KW:
                return
        if kw - sum(projection.later_kw(cap, name) for name in names) > tolerated:
            self._beyond_reach = f"{cap} will be passed; nothing more can be shed"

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
        self,
        projection: Projection,
        caps: list[Cap],
        setpoints: Values,
        plan: Plan,
        limits: list[Limit],
        exempt: set[str],
    ) -> None:
        """End the site's or a circuit's last cut, if it has been held long enough and the load fits."""
        now, until, shedder = projection.now, float(projection.ends[0]), self.shedder
        amended, step = shedder.amended(setpoints, until), plan.steps[plan.grid.index(now) or 0]
        last = {
            cut.cap.circuit: (name, cut)
            for name, cut in shedder.cuts.items()
            if not (
                name in amended
                and cut.cap.start > now
                and cut.cap in self.caps.ahead(now, cut.cap.end, limits)
            )
        }
        for circuit, (name, cut) in last.items():
            is_held = not cut.is_start and 0 <= now - self._acted.get(circuit, -np.inf) < self.spec.hold
            if is_held and (circuit or any(cap.name == cut.cap.name for cap in caps)):
                continue
            values = {**setpoints, **amended, name: setpoints[name]}
            fits = name not in amended or (
                all(self._fits(projection, cap, name, values, amended[name], plan) for cap in caps)
                and self.circuits.admits(now, name, values, step, until, exempt)
            )
            if fits and name in amended:
                self.wants_plan |= self._turns.asks_for_plan(name, now, plan)
                fits = not self._turns.awaits_plan(name, now, plan)
            if fits and shedder.restore(name, setpoints, until):
                return

    def _fits(
        self, projection: Projection, cap: Cap, name: str, values: Values, lowered: dict[str, Any], plan: Plan
    ) -> bool:
        """Whether a cap has room for an asset at its `values`, in place of the `lowered` ones."""
        cut, now, until = self.shedder.cuts[name], projection.now, float(projection.ends[0])
        planned_kw = _planned_kw(plan, now, until)
        # A plan that was made before a limit came is no guide to what fits under it.
        keeps_cap = _planned_kw(plan, cap.end, cap.end + self.caps.interval) <= cap.kw

        def has_room(kw: float) -> bool:
            added = np.full(len(projection.ends), kw)
            if name in projection.planned:
                added[1:] = np.maximum(projection.planned[name][1:] - (cut.ceiling_kw or 0.0), 0)
            restored = replace(projection, meter_kw=projection.meter_kw + added + self.monitor.awaited_kw)
            spare = -restored.excess_kw(cap)
            is_as_planned = keeps_cap and restored.meter_kw[0] <= planned_kw + CLEARANCE * cap.kw
            # Energy that is left over at an interval's end is no reason: the next would cut again.
            is_clear = min(spare, cap.kw - restored.meter_kw[0]) >= HYSTERESIS * cap.kw
            return bool(is_clear or (is_as_planned and spare >= CLEARANCE * cap.kw))

        if not has_room(cut.saved_kw):
            return False
        # A start may draw more than the stop has saved.
        course, more_kw = self.shedder.courses(name, values, lowered, until, cap)
        return has_room(course.mean(more_kw, now, cap.end) if cap.is_mean else float(more_kw.max()))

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
