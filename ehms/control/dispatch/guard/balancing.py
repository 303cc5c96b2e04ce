"""Moves batteries and curtailable generators with the load, each second. That wears nothing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ehms.control.dispatch.guard.load import Load, LoadMonitor
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.domain.result import SimulationResult
from ehms.planning.plan import Values
from ehms.plugin.capabilities import LimitsGroup
from ehms.series.clock import Instant

# Seconds. Where ticks are further apart, as in a backtest, a correction would outlast its cause.
_LONGEST_TICK = 15.0
# A correction is left as it is until it is off by three times the meter's noise, within these shares of
# the power that can be moved. It also stays that far from the export limit.
_LEAST_BAND = 0.02
_MOST_BAND = 0.2
# Where all that is left in the batteries is needed, the band is at most this share of that power.
_SPENT_BAND = 0.1
# A battery takes a surplus only at a power that it could keep up for this many hours.
_CHARGE_HOURS = 1 / 60
# Seconds. A generator is released once it has stayed below its limit for this long.
RELEASE = 30.0


@dataclass(frozen=True)
class Reach:
    """A battery's kW: as planned, and the least and the most that the guard may make of it."""

    planned: float
    least: float
    most: float

    @property
    def spare(self) -> float:
        return self.planned - self.least


class Balancer:
    def __init__(self, monitor: LoadMonitor) -> None:
        self.monitor, self.estimator, self.site = monitor, monitor.estimator, monitor.estimator.site
        self.spec, self.export_kw = self.site.spec.guard, self.site.tariff.export.limit_kw
        self.generators, self.deratings = monitor.generators, monitor.tracking.deratings
        self.changes: Values = {}
        self.lowered: list[str] = []
        """The batteries that are below their plan to keep a cap."""
        self._last_binding = -np.inf

    @property
    def corrects_the_plan(self) -> bool:
        """Whether it also moves what `guard.shed` does not list."""
        has_means = bool(self.monitor.batteries or self.generators)
        return self.spec.balance and has_means and self.monitor.tick <= _LONGEST_TICK

    def reach(self, now: Instant, setpoints: Values, until: Instant, exempt: set[str]) -> dict[str, Reach]:
        """For each battery, those that are listed first. One that is not listed is never discharged more.

        What a battery holds must last until then.
        """
        snapshot, batteries, found = self.estimator.snapshot(), self.monitor.batteries, {}
        for name in dict.fromkeys([*filter(batteries.__contains__, self.spec.shed), *batteries]):
            battery, planned = batteries[name], setpoints[name]["power"]
            least = most = planned
            if name in self.spec.shed and name not in exempt:
                least = battery.turned_down(snapshot, setpoints[name], np.inf, until)[0]["power"]
            if self.corrects_the_plan and name not in exempt:
                most = max(planned, battery.most_charge_kw(snapshot, _CHARGE_HOURS))
                least = min(least, 0.0)
            found[name] = Reach(*map(self.deratings[name].clipped, (planned, least, most)))
        return found

    def averted(self, trial: SimulationResult) -> set[str]:
        """The limits on export that would be kept if the trial's discharge and curtailable output ended."""
        movable = (*self.monitor.batteries, *self.generators) if self.corrects_the_plan else ()
        power = trial.loads.power
        idle = {**power, **{name: np.maximum(power[name], 0.0) for name in movable}}
        fed_kw = sum(float(idle[name][0] - power[name][0]) for name in movable)
        keys = (
            {self.site.tariff.export.over_limit.key}
            if trial.meter.grid_kw[0] + fed_kw >= -self.export_kw
            else set()
        )
        for soft in (shortfall.constraint for shortfall in trial.checks.shortfalls):
            if isinstance(circuit := self.site.assets.get(soft.asset), LimitsGroup):
                listed_kw = sum(kw for name, kw in power.items() if name in circuit.behind)
                if min(circuit.headroom(idle, trial.report.outputs[soft.asset]["power"] - listed_kw)) >= 0:
                    keys.add(soft.key)
        return keys

    def band_kw(self, span_kw: float) -> float:
        return float(np.clip(3 * self.monitor.noise_kw, _LEAST_BAND * span_kw, _MOST_BAND * span_kw))

    def follow(
        self,
        now: Instant,
        load: Load,
        reach: dict[str, Reach],
        sent: Values,
        need: Callable[[float, float], float],
    ) -> None:
        """Set the batteries. `need` gives the kW to shed at a load, given how far they may stray."""
        band = self.band_kw(sum(self.monitor.batteries[name].rated_kw for name in reach))
        planned, least, most = (
            sum(getattr(r, end) for r in reach.values()) for end in ("planned", "least", "most")
        )
        present = sum(
            self.deratings[name].clipped(sent.get(name, {"power": r.planned})["power"])
            for name, r in reach.items()
        )
        is_active = any(name in self.changes for name in reach)
        falling = self.monitor.falling_kw(now)

        def floor(load_kw: float) -> float:
            """The batteries' power at which the meter is at the export limit."""
            return -self.export_kw - (load_kw - falling)

        def wanted(load_kw: float) -> float:
            kw = planned - need(load_kw, band)
            if is_active or kw < floor(load_kw) - POWER_TOLERANCE_KW:
                # The band keeps a discharge clear of the limit, but is no reason to charge.
                kw = max(kw, floor(load_kw), min(floor(load_kw) + band, 0.0))
            return min(max(kw, least), most)

        # Whatever is right for some load in the range stays. So a change is waited for until it shows.
        total = min(max(present, wanted(load.high)), wanted(load.low))
        lowest = max(floor(load.high), min(floor(load.assured), 0.0))
        if total < lowest - POWER_TOLERANCE_KW:
            total = min(max(total, min(lowest + band, 0.0)), most)
        # A debt that builds up within the band is repaid later, but not by batteries that give all they can.
        slack = band if total > least else min(band, _SPENT_BAND * abs(least))
        is_near = abs(total - present) <= slack and max(least, lowest) <= present <= most
        if is_active and is_near and total != planned:
            total = present
        self.changes = {name: values for name, values in self.changes.items() if name not in reach}
        self.lowered, left = [], total - planned
        # Discharges are taken back before any battery is charged.
        for ceiling in (0.0, np.inf):
            for name, r in reach.items():
                kw = self.changes.get(name, {"power": r.planned})["power"]
                moved = min(max(left, r.least - kw), max(min(r.most, ceiling) - kw, 0.0))
                if abs(moved) > POWER_TOLERANCE_KW:
                    self.changes[name], left = {"power": round(kw + moved, 9)}, left - moved
        if need(load.high, band) > 0:
            self.lowered = [
                n for n, r in reach.items() if n in self.changes and self.changes[n]["power"] < r.planned
            ]

    def curtail(
        self, now: Instant, load: Load, reach: dict[str, Reach], setpoints: Values, exempt: set[str]
    ) -> None:
        """Limit the generators to what the site, its batteries and the export can take."""
        names = [name for name in self.generators if name not in exempt and self.corrects_the_plan]
        before = {name: self.changes.pop(name) for name in self.generators if name in self.changes}
        outputs = {name: max(-self.monitor.power[name], 0.0) for name in names}
        output = sum(outputs.values())
        if not output or np.isinf(self.export_kw):
            return
        taken = output + self.export_kw + sum(r.most for r in reach.values()) - self.monitor.falling_kw(now)
        low, high, band = taken + load.low, taken + load.high, self.band_kw(output)
        limit = sum(values["limit"] for values in before.values()) if before else output
        if output > limit - band:
            self._last_binding = now
        if output <= high + POWER_TOLERANCE_KW and not (before and 0 <= now - self._last_binding < RELEASE):
            return
        if not low - 2 * band <= limit <= high:
            limit = max(min(max(limit, low - band), high - band), 0.0)
        elif before.keys() == outputs.keys():
            outputs = {name: values["limit"] + POWER_TOLERANCE_KW for name, values in before.items()}
        for name, kw in outputs.items():
            planned = setpoints[name]["limit"] if setpoints[name]["curtailed"] else np.inf
            share = limit * kw / sum(outputs.values())
            self.changes[name] = {"curtailed": True, "limit": round(min(share, planned), 9)}

    def stand_down(self) -> None:
        self.changes, self.lowered = {}, []
