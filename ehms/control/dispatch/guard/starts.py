"""Withholds a planned start that would pass a cap even with all turned down. It could not be taken back."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ehms.control.dispatch.guard.balancing import Reach
from ehms.control.dispatch.guard.caps import CLEARANCE, Cap
from ehms.control.dispatch.guard.course import Course
from ehms.control.dispatch.guard.projection import Projection
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.planning.plan import Values
from ehms.plugin.capabilities import Switchable
from ehms.series.clock import Instant

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Starts:
    shedder: Shedder
    setpoints: Values
    until: Instant
    exempt: set[str]
    names: list[str]
    """The listed machines that the setpoints would start."""

    @classmethod
    def among(
        cls, shedder: Shedder, setpoints: Values, sent: Values, until: Instant, exempt: set[str]
    ) -> "Starts | None":
        site, values = shedder.site, {**setpoints, **shedder.amended(setpoints, until)}
        names = [
            name
            for name in site.spec.guard.shed
            if name not in exempt
            and isinstance(machine := site.assets[name], Switchable)
            and values[name]["on"]
            and not sent.get(name, {}).get("on")
            and not machine.is_on(shedder.estimator.snapshot())
        ]
        return cls(shedder, setpoints, until, exempt, names) if names else None

    def withhold(
        self, projection: Projection, caps: list[Cap], reach: dict[str, Reach], drawn: Mapping[str, float]
    ) -> Cap | None:
        """Cuts the starts in the list's order until the rest fit. Returns the cap, if it has cut any.

        The projection begins with the load of this moment, of which each asset has `drawn` its part.
        """
        passed = None
        for name in self.names:
            slowed = self._all_turned_down(projection, reach, drawn)
            cap = max(caps, key=slowed.excess_kw)
            if slowed.excess_kw(cap) <= CLEARANCE * cap.kw:
                break
            if self.shedder.withhold(name, self.setpoints, self.until, cap):
                passed = cap
                log.warning("the guard does not start %s, to keep %s", name, cap.name)
        return passed

    @property
    def withheld(self) -> list[str]:
        cuts = self.shedder.cuts
        return [name for name in self.names if name in cuts and cuts[name].ceiling_kw is None]

    def _all_turned_down(
        self, projection: Projection, reach: dict[str, Reach], drawn: Mapping[str, float]
    ) -> Projection:
        site, now = self.shedder.site, projection.now
        values = {**self.setpoints, **self.shedder.amended(self.setpoints, self.until)}
        course = Course.of(self.shedder.estimator, values, self.until)
        loads, listed = course.result.loads, set(site.spec.guard.shed) - self.exempt - reach.keys()
        spare = sum((kw for name, kw in loads.headroom.items() if name in listed), course.result.zeros())
        meter_kw = projection.meter_kw - sum(battery.spare for battery in reach.values())
        meter_kw[1:] -= course.mean(spare, now, self.until)
        for name in projection.planned.keys() & self.withheld:
            meter_kw[1:] -= projection.planned[name][1:] - course.power(name)[-1]
        # Other machines may stop or slow down at the same moment, and so make room.
        obeying = (values.keys() & loads.power.keys()) - self.exempt - reach.keys()
        change = sum((course.power(name) - drawn.get(name, 0.0) for name in obeying), -spare)
        meter_kw[0] += change[0]
        return replace(projection, meter_kw=meter_kw, swing=(course.grid, change - change[0]))
