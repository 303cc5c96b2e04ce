"""Sheds what is behind an overloaded circuit, and says whether a start or a restored load fits."""

import logging
from collections.abc import Iterator, Mapping

import numpy as np

from ehms.control.dispatch.guard.balancing import Reach
from ehms.control.dispatch.guard.caps import CLEARANCE, HYSTERESIS, UNDERRATED, Cap
from ehms.control.dispatch.guard.circuits.clipping import Clipping
from ehms.control.dispatch.guard.circuits.monitor import CircuitMonitor
from ehms.control.dispatch.guard.course import Course, PresentCourse
from ehms.control.dispatch.guard.load import LAG, Load
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.control.dispatch.guard.starts import Starts
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.planning.plan import Step, Values
from ehms.series.clock import Instant
from ehms.series.grid import Array

log = logging.getLogger(__name__)

# Seconds for which a limit must be beyond reach before that is an alarm.
_CONFIRMED = 10.0


class CircuitGuard:
    def __init__(self, shedder: Shedder) -> None:
        self.shedder, self.estimator, self.spec = shedder, shedder.estimator, shedder.site.spec.guard
        self.monitors = CircuitMonitor.of_site(self.estimator)
        self.clipping = Clipping(shedder.balancer, self.monitors)
        self._course = PresentCourse(self.estimator)
        self._acted: dict[CircuitMonitor, Instant] = {}
        self._passed: dict[str, Instant] = {}
        """For each limit that cannot be kept, the words for that, and since when."""

    def beyond_reach(self, now: Instant) -> list[str]:
        return [text for text, since in self._passed.items() if not 0 <= now - since < _CONFIRMED]

    def stand_down(self) -> None:
        self.clipping.stand_down()
        self._passed = {}

    def loads(self, now: Instant) -> dict[CircuitMonitor, Load]:
        return {monitor: _load(monitor, now) for monitor in self.monitors}

    def withhold(self, now: Instant, starts: Starts, reach: dict[str, Reach]) -> Cap | None:
        """Cuts the starts in the list's order until the rest fit. Returns the cap, if it has cut any."""
        shedder, setpoints, until, passed = self.shedder, starts.setpoints, starts.until, None
        listed = set(self.spec.shed) - starts.exempt - reach.keys()
        for name in (name for name in starts.names if name not in starts.withheld):
            values = {**setpoints, **shedder.amended(setpoints, until)}
            for monitor, course, power in self._coming(now, name, values, until, starts.exempt):
                spare = course.result.loads.headroom
                power |= {n: power[n] - spare[n] for n in listed & spare.keys() & power.keys()}
                power |= {n: course.result.zeros() + r.least for n, r in reach.items()}
                if monitor.circuit.headroom(power, _load(monitor, now).unexplained)[0] < -_tolerance(monitor):
                    if shedder.withhold(name, setpoints, until, cap := cap_of(monitor, until)):
                        passed = cap
                        log.warning("the guard does not start %s, to keep %s", name, cap.name)
                    break
        return passed

    def admits(
        self, now: Instant, name: str, values: Values, step: Step, until: Instant, exempt: set[str]
    ) -> bool:
        """Whether an asset's circuits can carry it at these setpoints, with some to spare or as planned."""
        for monitor, _, power in self._coming(now, name, values, until, exempt):
            circuit, unlisted = monitor.circuit, monitor.unlisted_kw(_load(monitor, now).high)
            spare, kw = circuit.headroom(power, unlisted)[0], unlisted + sum(kw[0] for kw in power.values())
            planned_kw = step.expected.get(circuit.name, {}).get("power", -np.inf)
            is_as_planned = kw <= planned_kw + CLEARANCE * circuit.limit
            if spare < (-_tolerance(monitor) if is_as_planned else HYSTERESIS * circuit.limit):
                return False
        return True

    def _coming(
        self, now: Instant, name: str, values: Values, until: Instant, exempt: set[str]
    ) -> Iterator[tuple[CircuitMonitor, Course, dict[str, Array]]]:
        """For each circuit around an asset, what all behind it will draw in the rest of the step."""
        if not (around := [monitor for monitor in self.monitors if name in monitor.power]):
            return
        course = Course.of(self.estimator, values, until)
        for monitor in around:
            power = {n: kw + course.swing({n} - exempt) for n, kw in monitor.power.items()}
            power |= {n: course.power(n) for n in monitor.batteries.keys() - exempt}
            changing = {name, *monitor.changing(now)} - exempt
            yield monitor, course, power | {n: monitor.heading_for(n, course) for n in changing}

    def shed(
        self, now: Instant, setpoints: Values, until: Instant, reach: dict[str, Reach], exempt: set[str]
    ) -> Cap | None:
        """From the innermost circuit outwards. Returns the cap, if it has cut anything."""
        shedder, passed, beyond = self.shedder, None, []
        for monitor in self.monitors:
            values, cap = {**setpoints, **shedder.amended(setpoints, until)}, cap_of(monitor, until)
            monitor.expect(now, values, until)
            load, before = _load(monitor, now), dict(shedder.cuts)
            asked = {
                name: float(monitor.heading_for(name, self._course.of(values, until))[0])
                for name in monitor.changing(now) - exempt
            }
            power = {**monitor.power, **asked, **{name: r.planned for name, r in reach.items()}}
            unlisted = monitor.unlisted_kw(load.settled)
            # A cut is given time to show, but a load that is about to come is met before it does.
            is_rising = sum(kw - monitor.power[name] for name, kw in asked.items()) > _tolerance(monitor)
            is_waiting = not is_rising and 0 <= now - self._acted.get(monitor, -np.inf) < LAG
            if not is_waiting and monitor.is_over(power, unlisted, _tolerance(monitor)):
                unsettled = max(monitor.lasting_kw(now) - load.settled, 0.0)
                if not self._shed(
                    monitor, power, (unlisted, unlisted + unsettled), setpoints, until, reach, exempt
                ):
                    beyond.append(f"{cap} is passed; nothing more can be shed")
                if shedder.cuts != before:
                    self._acted[monitor], passed = now, cap
            if monitor.circuit.headroom(self.clipping.power, monitor.unlisted_kw(load.high))[1] < -_tolerance(
                monitor
            ):
                beyond.append(
                    f"more flows back through {monitor.meter} than it may; nothing more can be curtailed"
                )
        self._passed = {text: self._passed.get(text, now) for text in beyond}
        return passed

    def _shed(
        self,
        monitor: CircuitMonitor,
        power: dict[str, float],
        unlisted_kw: tuple[float, float],
        setpoints: Values,
        until: Instant,
        reach: Mapping[str, Reach],
        exempt: set[str],
    ) -> bool:
        """Go through the list until the excess is gone. A battery only counts here; `Clipping` sets it.

        A stop goes by the lower of the unlisted loads. Turning down wears nothing, so it goes by the higher.
        """
        settled, unlisted = unlisted_kw
        circuit, cap, unseen = monitor.circuit, cap_of(monitor, until), monitor.awaited_kw
        for name in (n for n in self.shedder.in_order(reach, exempt) if n in monitor.power):
            kw = CLEARANCE * circuit.limit - circuit.headroom(power, unlisted, name)[0]
            if name in reach:
                power[name] = max(power[name] - kw, reach[name].least)
            else:
                before, saved = (
                    self.shedder.cuts.get(name),
                    self.shedder.slow(name, setpoints, kw, until, cap),
                )
                power[name], unseen = power[name] - saved, unseen + saved
                if monitor.is_over(power, settled, _tolerance(monitor) + UNDERRATED * unseen):
                    power[name] -= self.shedder.stop(name, setpoints, until, cap)
                if (cut := self.shedder.cuts.get(name)) and cut != before:
                    log.warning("the guard sheds %.0f kW of %s, to keep %s", cut.saved_kw, name, cap.name)
            if not monitor.is_over(power, unlisted, _tolerance(monitor) + UNDERRATED * unseen):
                return True
        return not monitor.is_over(power, settled, _tolerance(monitor) + UNDERRATED * unseen)


def cap_of(monitor: CircuitMonitor, until: Instant) -> Cap:
    circuit = monitor.circuit
    name, limit = f"circuit {circuit.name}'s limit", circuit.limit
    return Cap(name, limit, until, limit, is_mean=False, circuit=circuit.name, unit=circuit.unit)


def _load(monitor: CircuitMonitor, now: Instant) -> Load:
    load = monitor.load(now)
    assert load is not None  # a circuit is measured whenever the site is, and needs no sample for that
    return load


def _tolerance(monitor: CircuitMonitor) -> float:
    """A plan may go right up to a limit, and each of its setpoints is rounded."""
    return 1e-5 * monitor.circuit.limit + POWER_TOLERANCE_KW * len(monitor.power)
