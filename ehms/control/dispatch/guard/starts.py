"""Withholds a planned start that would pass a cap even with all turned down. It could not be taken back."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ehms.control.dispatch.guard.balancing import Reach
from ehms.control.dispatch.guard.caps import CLEARANCE, Cap
from ehms.control.dispatch.guard.projection import Projection
from ehms.control.dispatch.guard.shedding import Shedder
from ehms.control.dispatch.trial import tried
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
        shedder, passed = self.shedder, None
        values = {**self.setpoints, **shedder.amended(self.setpoints, self.until)}
        loads = tried(shedder.estimator, values, self.until).loads
        listed = set(shedder.site.spec.guard.shed) - self.exempt
        spare = {name: float(kw[0]) for name, kw in loads.headroom.items() if name in listed}
        spare |= {name: battery.spare for name, battery in reach.items()}
        meter_kw = projection.meter_kw - sum(spare.values())
        # Other machines may stop or slow down at the same moment, and so make room.
        obeying = (values.keys() & loads.power.keys()) - self.exempt - reach.keys()
        meter_kw[0] += sum(loads.power[name][0] - drawn.get(name, 0.0) for name in obeying)
        for name in self.names:
            slowed = replace(projection, meter_kw=meter_kw)
            cap = max(caps, key=slowed.excess_kw)
            if slowed.excess_kw(cap) <= CLEARANCE * cap.kw:
                break
            if saved := shedder.withhold(name, self.setpoints, self.until, cap):
                meter_kw, passed = meter_kw - saved + spare.get(name, 0.0), cap
                log.warning("the guard does not start %s, to keep %s", name, cap.name)
        return passed
