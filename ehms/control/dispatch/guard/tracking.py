"""How batteries and curtailable generators follow their setpoints, which they do within seconds."""

from collections.abc import Mapping

from ehms.control.dispatch.guard.derating import Derating
from ehms.control.inputs.estimator import Estimator
from ehms.planning.plan import Values
from ehms.plugin.capabilities import StoresPower
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid


class SetpointTracking:
    def __init__(
        self, estimator: Estimator, batteries: Mapping[str, StoresPower], generators: list[str]
    ) -> None:
        self.estimator, self.generators = estimator, generators
        self.deratings = {name: Derating(battery.rated_kw) for name, battery in batteries.items()}
        self._sent: dict[str, tuple[Instant, float]] = {}
        """For each asset, when it was sent its present setpoint, and the kW of that."""

    def observe(self, grid: TimeGrid, sent: Values) -> dict[str, float]:
        """Take a tick's setpoints. Returns the kW sent to each battery that has not reported since."""
        asked = {name: sent[name]["power"] for name in self.deratings if name in sent}
        asked |= {
            name: -sent[name]["limit"] for name in self.generators if sent.get(name, {}).get("curtailed")
        }
        self._sent = {
            name: self._sent[name] if self._sent.get(name, (0, None))[1] == kw else (grid.start, kw)
            for name, kw in asked.items()
        }
        unreported = {}
        for name, derating in self.deratings.items():
            derating.expire(grid.end)
            if name in asked and (report := self.estimator.latest((name, "power"))):
                if report[0] < self._sent[name][0]:
                    unreported[name] = derating.clipped(asked[name])
                else:
                    derating.observe(report[0], asked[name], report[1])
        return unreported

    def under_way_kw(self, span: tuple[Instant, Instant], power: Mapping[str, float]) -> float:
        """The change in `power` that was asked for in this span. The meter may show it before the assets."""
        recent = {name: kw for name, (since, kw) in self._sent.items() if span[0] < since <= span[1]}
        return sum(
            self.deratings[name].clipped(kw) - power[name]
            if name in self.deratings
            else max(kw - power[name], 0.0)
            for name, kw in recent.items()
        )
