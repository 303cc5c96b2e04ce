"""Holds batteries and curtailable generators to what their circuits can carry, each second."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ehms.control.dispatch.guard.balancing import RELEASE, Balancer, Reach
from ehms.control.dispatch.guard.caps import CLEARANCE
from ehms.control.dispatch.guard.circuits.monitor import CircuitMonitor
from ehms.control.dispatch.guard.load import Load
from ehms.domain.checks import POWER_TOLERANCE_KW
from ehms.planning.plan import Values
from ehms.series.clock import Instant

Unlisted: TypeAlias = Mapping[CircuitMonitor, float]

# The band that is kept from a limit is three times the sub-meter's noise, but at most this share of it.
_MOST_BAND = 0.1
# What a curtailed generator could give is not known. So its limit rises by this share of a circuit's at most.
_RISE = 0.1


class Clipping:
    def __init__(self, balancer: Balancer, monitors: list[CircuitMonitor]) -> None:
        self.balancer, self.monitors = balancer, monitors
        self.changes: Values = {}
        self.lowered: dict[str, CircuitMonitor] = {}
        """The batteries that are below their plan, each with its most loaded circuit."""
        self.power: dict[str, float] = {}
        """Each asset's kW, once the changes are carried out."""
        self._held: dict[str, tuple[float, float]] = {}
        """For each asset that is changed, the kW that it would have had, and those that it is held at."""
        self._last_binding: dict[str, Instant] = {}

    def stand_down(self) -> None:
        self.changes, self.lowered, self._held = {}, {}, {}

    def clip(
        self,
        now: Instant,
        loads: Mapping[CircuitMonitor, Load],
        reach: dict[str, Reach],
        setpoints: Values,
        sent: Values,
        exempt: set[str],
    ) -> dict[str, Reach]:
        """Set the `changes`. Returns the batteries' reach within their circuits."""
        batteries = {name: r for name, r in reach.items() if self._around(name)}
        movable = {**batteries, **self._generators(now, setpoints, exempt)}
        low = {monitor: monitor.unlisted_kw(load.low) for monitor, load in loads.items()}
        high = {monitor: monitor.unlisted_kw(load.high) for monitor, load in loads.items()}
        before, self._held = self._held, {}
        just, aimed, wide = ([self._fitted(movable, end, bands) for end in (low, high)] for bands in range(3))

        def nearest(kw: float, name: str, cases: list[dict[str, float]]) -> float:
            return min(max(kw, min(case[name] for case in cases)), max(case[name] for case in cases))

        # Whatever is right for some load in the range stays. So a change is waited for until it shows.
        for name, r in movable.items():
            is_free = all(abs(case[name] - r.planned) <= POWER_TOLERANCE_KW for case in wide)
            planned, kw = before.get(name, (np.nan, r.planned))
            if name not in before or (name in batteries and (is_free or planned != r.planned)):
                if abs(nearest(r.planned, name, just) - r.planned) > POWER_TOLERANCE_KW:
                    self._held[name] = r.planned, nearest(r.planned, name, aimed)
                    self._last_binding[name] = now
            elif name in batteries or not is_free or r.planned < kw:
                stays = abs(nearest(kw, name, just + wide) - kw) <= POWER_TOLERANCE_KW
                self._held[name] = r.planned, kw if stays else nearest(kw, name, aimed)
            elif 0 <= now - self._last_binding[name] < RELEASE:
                self._held[name] = r.planned, kw
        held = {name: round(kw, 9) for name, (_, kw) in self._held.items()}
        self.power = {**self.balancer.monitor.power, **{n: r.planned for n, r in batteries.items()}, **held}
        self.changes = {
            name: {"power": kw} if name in batteries else {"curtailed": True, "limit": abs(kw)}
            for name, kw in held.items()
        }
        self.lowered = {
            name: min(self._around(name), key=lambda m: m.circuit.headroom(self.power, high[m])[0])
            for name, r in batteries.items()
            if held.get(name, np.inf) < r.planned
        }
        return {**reach, **self._narrowed(batteries, low, high, sent)}

    def _around(self, name: str) -> list[CircuitMonitor]:
        return [monitor for monitor in self.monitors if name in monitor.circuit.behind]

    def _generators(self, now: Instant, setpoints: Values, exempt: set[str]) -> dict[str, Reach]:
        """Like a battery's reach: from the power that each would give, up to none."""
        found = {}
        for name in self.balancer.generators if self.balancer.corrects_the_plan else ():
            if name in exempt or not (around := self._around(name)):
                continue
            kw = self.balancer.monitor.power[name]
            if name in self._held and kw <= self._held[name][1] + min(map(_band_kw, around)):
                self._last_binding[name] = now
                kw = self._held[name][1] - _RISE * min(monitor.circuit.limit for monitor in around)
            if setpoints[name]["curtailed"]:
                kw = max(kw, -setpoints[name]["limit"])
            found[name] = Reach(kw, kw, 0.0)
        return found

    def _headroom(
        self, name: str, power: Mapping[str, float], unlisted: Unlisted, bands: float
    ) -> tuple[float, float]:
        """The kW that an asset may draw more, and less, in all its circuits. Neither is negative."""
        rooms = [
            np.subtract(m.circuit.headroom(power, unlisted[m], name), bands * _band_kw(m))
            for m in self._around(name)
        ]
        more, less = np.maximum(np.min(rooms, axis=0), 0).tolist()
        return more, less

    def _fitted(self, movable: dict[str, Reach], unlisted: Unlisted, bands: int) -> dict[str, float]:
        """Each asset's kW, if every circuit is to stay so many bands clear of its limits."""
        power = {**self.balancer.monitor.power, **{name: r.planned for name, r in movable.items()}}
        for monitor in self.monitors:
            circuit, clear = monitor.circuit, bands * _band_kw(monitor)
            behind = {name: r for name, r in movable.items() if name in circuit.behind}
            for name, r in behind.items():
                if (excess := clear - circuit.headroom(power, unlisted[monitor], name)[0]) > 0:
                    power[name] -= min(
                        excess, power[name] - r.least, self._headroom(name, power, unlisted, 0)[1]
                    )
            # Discharges are taken back, then batteries charge, and only then are generators curtailed.
            discharging = [
                (name, min(r.most, 0.0), clear) for name, r in behind.items() if name in monitor.batteries
            ]
            for name, most, wanted in (*discharging, *((name, r.most, 0.0) for name, r in behind.items())):
                room = circuit.headroom(power, unlisted[monitor], name)[1]
                if room < wanted - POWER_TOLERANCE_KW and power[name] < most:
                    power[name] += min(
                        clear - room, most - power[name], self._headroom(name, power, unlisted, 0)[0]
                    )
        return power

    def _narrowed(
        self, batteries: dict[str, Reach], low: Unlisted, high: Unlisted, sent: Values
    ) -> dict[str, Reach]:
        """The headroom that one battery is given is no longer there for the next."""
        drawing, feeding, narrowed = dict(self.power), dict(self.power), {}
        for name, r in batteries.items():
            kw = self.power[name]
            # As long as some load in the range allows what it was sent, it may keep that.
            moved = sent.get(name, {"power": kw})["power"] - kw
            more = np.median([moved, *(self._headroom(name, drawing, end, 1)[0] for end in (low, high))])
            less = np.median([-moved, *(self._headroom(name, feeding, end, 1)[1] for end in (low, high))])
            drawing[name], feeding[name] = min(r.most, kw + float(more)), max(r.least, kw - float(less))
            narrowed[name] = Reach(kw, feeding[name], drawing[name])
        return narrowed


def _band_kw(monitor: CircuitMonitor) -> float:
    limit = monitor.circuit.limit
    return min(max(3 * monitor.noise_kw, CLEARANCE * limit), _MOST_BAND * limit)
