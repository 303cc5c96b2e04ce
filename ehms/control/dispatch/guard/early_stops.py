"""Winds down a machine that is slow to stop, at the last moment at which that still keeps a coming limit."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.control.dispatch.guard.caps import CLEARANCE, Cap, Caps
from ehms.control.dispatch.guard.course import STEADY
from ehms.control.dispatch.guard.shedding import Shedder, to_the_second
from ehms.control.dispatch.trial import offences, stopped
from ehms.control.inputs.estimator import Estimator
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.limit import Limit
from ehms.domain.result import Loads, SimulationResult
from ehms.domain.snapshot import States
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Plan, Values
from ehms.plugin.capabilities import CanBeStopped, Switchable, can_turn_down
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid

log = logging.getLogger(__name__)

# Seconds between two looks at the coming limits. A machine runs on only if it could also do so twice as long.
_EVERY = 30.0


@dataclass(frozen=True, eq=False)
class _Scenario:
    """The plan with the guard's cuts, in which some assets are wound down as fast as their rules allow."""

    estimator: Estimator
    plan: Plan
    cuts: Values
    edges: list[Instant]

    def simulated(self, stops: Mapping[str, Instant]) -> tuple[TimeGrid, Loads]:
        now, site = self.estimator.time, self.estimator.site
        edges = np.clip([now, *self.plan.grid.edges, *self.edges, *stops.values()], now, max(self.edges))
        grid = TimeGrid(np.unique(edges))
        setpoints = self.plan.setpoints_on(grid)
        for name, values in self.cuts.items():
            setpoints[name] = {key: np.full(len(grid), float(value)) for key, value in values.items()}
        for name, moment in stops.items():
            self._wind_down(site.having(CanBeStopped)[name], setpoints[name], grid, moment)
        return grid, site.advance(self.estimator.snapshot_on(grid), setpoints).loads

    def _wind_down(
        self, asset: CanBeStopped, setpoints: dict[str, Array], grid: TimeGrid, moment: Instant
    ) -> None:
        """From a moment on it is turned down in each step, until it may stop."""
        site, first = self.estimator.site, int(np.searchsorted(grid.starts, moment))
        states, able = self.estimator.snapshot().states, can_turn_down(site.assets).get(asset.name)
        if first:
            states = self._alone(asset, setpoints, grid, slice(first), states).states
        for step in range(first, len(grid)):
            snapshot, values = (
                to_the_second(asset, site.at_moment(grid.starts[step], states)),
                _at(setpoints, step),
            )
            _put(setpoints, slice(step, step + 1), rest := stopped(asset, snapshot))
            if not offences(
                self._alone(asset, setpoints, grid, slice(step, step + 1), states), [Rank.COMMITMENTS]
            ):
                _put(setpoints, slice(step, None), rest)
                return
            lower = able.turned_down(snapshot, values, np.inf, grid.ends[step])[0] if able else values
            _put(setpoints, slice(step, step + 1), lower)
            states = self._alone(asset, setpoints, grid, slice(step, step + 1), states).states

    def _alone(
        self, asset: CanBeStopped, setpoints: dict[str, Array], grid: TimeGrid, steps: slice, states: States
    ) -> SimulationResult:
        part = TimeGrid(np.append(grid.starts[steps], grid.ends[steps][-1]))
        snapshot = replace(self.estimator.snapshot_on(part), states=states, open_ended=True)
        result = SimulationResult(snapshot, {asset.name: {key: v[steps] for key, v in setpoints.items()}})
        asset.simulate(result)
        return result


def _at(setpoints: dict[str, Array], step: int) -> dict[str, Any]:
    return {key: float(values[step]) for key, values in setpoints.items()}


def _put(setpoints: dict[str, Array], steps: slice, values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        setpoints[key][steps] = value


class EarlyStops:
    def __init__(self, shedder: Shedder, caps: Caps) -> None:
        self.shedder, self.caps, self.estimator, self.site = shedder, caps, shedder.estimator, shedder.site
        self._stoppable = [
            name for name in self.site.spec.guard.shed if name in self.site.having(CanBeStopped)
        ]
        self._looked: tuple[Instant, object] = (-np.inf, None)
        self._known: tuple[object, dict[str, float]] = (None, {})

    def wind_down(
        self,
        now: Instant,
        plan: Plan,
        setpoints: Values,
        until: Instant,
        limits: list[Limit],
        unexplained_kw: float,
        exempt: set[str],
    ) -> Cap | None:
        """Returns the cap, if it has cut a machine. Whatever can be shed at once is counted on first."""
        if not self._stoppable or (
            0 <= now - self._looked[0] < _EVERY and (limits, until) == self._looked[1]
        ):
            return None
        self._looked, wait = (now, (limits, until)), 2 * max(_EVERY, self.caps.monitor.tick)
        if not (caps := self.caps.ahead(now, plan.grid.end, limits)):
            return None
        scenario = _Scenario(self.estimator, plan, self.shedder.amended(setpoints, until), [plan.grid.end])
        slow = self._run_down_times(now, scenario, until, exempt)
        if not slow or not (caps := [cap for cap in caps if cap.start <= now + max(slow.values()) + wait]):
            return None
        scenario = replace(scenario, edges=[edge for cap in caps for edge in (cap.start, cap.end)])
        listed, kw = set(self.site.spec.guard.shed) - exempt, np.array([cap.kw for cap in caps])
        stops = {name: min(scenario.edges) for name in self._stoppable if name not in exempt | slow.keys()}

        def excess_kw(changed: Mapping[str, Instant]) -> Array:
            grid, loads = scenario.simulated({**stops, **changed})
            spare = sum(headroom for name, headroom in loads.headroom.items() if name in listed)
            meter_kw = sum(loads.power.values(), np.zeros(len(grid))) + unexplained_kw - spare
            means = [np.average(meter_kw, weights=grid.hours_within(cap.start, cap.end)) for cap in caps]
            return np.asarray(means - kw)

        is_passed, later, passed = excess_kw({}) > POWER_TOLERANCE_KW, min(now + wait, *scenario.edges), None
        for name in slow if is_passed.any() else ():
            lost = is_passed * (
                excess_kw({name: later}) - np.maximum(excess_kw({name: now}), -CLEARANCE * kw)
            )
            cap, stops[name] = caps[int(lost.argmax())], later
            if lost.max() > POWER_TOLERANCE_KW and (
                self.shedder.stop(name, setpoints, until, cap)
                or self.shedder.slow(name, setpoints, np.inf, until, cap)
            ):
                stops[name], passed = now, cap
                log.warning("the guard winds down %s, to keep %s when it comes", name, cap.name)
        return passed

    def _run_down_times(
        self, now: Instant, scenario: _Scenario, until: Instant, exempt: set[str]
    ) -> dict[str, float]:
        """For each running machine whose load does not end at once, at most how many seconds that takes."""
        snapshot, machines = self.estimator.snapshot(), self.site.having(Switchable)
        running = [
            n for n in self._stoppable if n in machines.keys() - exempt and machines[n].is_on(snapshot)
        ]
        if self._known[0] != (key := (running, until)):
            scenario = replace(scenario, edges=[min(now + _EVERY, until), *scenario.edges])
            (grid, loads), times = scenario.simulated(dict.fromkeys(running, now)), {}
            for name in running:
                kw = loads.power.get(name, np.zeros(len(grid)))
                if (is_above := kw > kw[-1] + STEADY * abs(kw[-1]) + POWER_TOLERANCE_KW).any():
                    times[name] = float(grid.ends[is_above][-1] - now)
            self._known = key, times
        return self._known[1]
