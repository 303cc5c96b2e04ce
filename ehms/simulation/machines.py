"""How the simulated plant's machines start late, ramp up, stray from their ratings and drop out."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Electrical, Switchable, TimesItsRuns, WorksInLots
from ehms.series.clock import DAY, Instant
from ehms.simulation.imperfections import IDEAL, Imperfections
from ehms.simulation.true_physics import EXTRA_POWER, LOST_FLOW, OUTAGE, STARTING

# Per signal that reports an outage, the reason with which setpoints are refused.
REASONS = {"fault": "tripped", "local": "local mode"}


@dataclass(frozen=True)
class Outage:
    signal: str
    until: Instant
    setpoints: dict[str, float]
    """What the asset does meanwhile."""


@dataclass
class Machines:
    imperfections: Imperfections
    in_step: set[str]
    """The assets whose flows must match those of others at every moment, and so are as stated."""
    random: np.random.Generator
    stated_delays: dict[str, float] = field(default_factory=dict)
    """What the site file states for each machine's latest start."""
    started: dict[str, Instant] = field(default_factory=dict)
    """When each machine that is on took its start command."""
    outages: dict[str, Outage] = field(default_factory=dict)
    coming: dict[tuple[str, str], Instant] = field(default_factory=dict)
    """Per machine and signal, when its next random outage begins."""

    def saved(self) -> dict[str, Any]:
        return {
            "started": dict(self.started),
            "stated_delays": dict(self.stated_delays),
            "outages": {name: asdict(outage) for name, outage in self.outages.items()},
            "coming": [[*key, start] for key, start in self.coming.items()],
            "random": self.random.bit_generator.state,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.started, self.stated_delays = dict(saved["started"]), dict(saved.get("stated_delays", {}))
        self.outages = {name: Outage(**outage) for name, outage in saved["outages"].items()}
        self.coming = {(asset, signal): start for asset, signal, start in saved["coming"]}
        self.random.bit_generator.state = saved["random"]

    def draw_outage(self, asset: str, signal: str, after: Instant) -> None:
        per_day = self.imperfections.trips_per_day if signal == "fault" else self.imperfections.local_per_day
        if per_day and asset not in self.in_step:
            self.coming[asset, signal] = math.ceil(after + self.random.exponential(DAY / per_day))

    def switch(self, asset: Switchable, on: bool, snapshot: Snapshot) -> None:
        """Note a machine's command at the snapshot's start."""
        if not on and not asset.is_on(snapshot):
            self.started.pop(asset.name, None)
        elif not asset.is_on(snapshot):
            self.started[asset.name] = snapshot.grid.start
            if isinstance(asset, TimesItsRuns):
                self.stated_delays[asset.name] = asset.next_start_delay(snapshot)

    def changes(self) -> Iterator[Instant]:
        """The moments at which a machine begins to run, reaches its rate, drops out or comes back."""
        for name, start in self.started.items():
            delay, ramp = self._run_up(name)
            yield from (start + delay, start + delay + ramp)
        yield from (outage.until for outage in self.outages.values())
        yield from self.coming.values()

    def factors(self, asset: Asset) -> tuple[float, float]:
        """On a machine's stated flows and on its stated power, once it has reached its rate."""
        flaws = self.imperfections
        flow = 1.0 if asset.name in self.in_step or isinstance(asset, WorksInLots) else 1 - flaws.makes_less
        return flow, flow if isinstance(asset, Electrical) and asset.generates else 1 + flaws.draws_more

    def deviations(self, asset: Asset, on: bool, moment: Instant) -> dict[str, float]:
        """How an asset differs from its stated physics at a moment, for `advance_truly`."""
        flaws, name = self.imperfections, asset.name
        outage = {OUTAGE: 1.0} if name in self.outages else {}
        if flaws == IDEAL or not isinstance(asset, Switchable | WorksInLots):
            return outage
        flow, power = self.factors(asset)
        on_for = moment - self.started.get(name, -math.inf)
        if not on or on_for < self.stated_delays.get(name, 0.0):  # its own physics knows what it does then
            return {**outage, EXTRA_POWER: power - 1}
        delay, ramp = self._run_up(name)
        running_for = on_for - delay
        reached = min(max(running_for / ramp, 0), 1) if ramp else float(running_for >= 0)
        return {
            **outage,
            STARTING: float(running_for < 0),
            LOST_FLOW: 1 - flow * reached,
            EXTRA_POWER: power * reached - 1,
        }

    def _run_up(self, name: str) -> tuple[float, float]:
        flaws = IDEAL if name in self.in_step else self.imperfections
        return max(flaws.start_delay, self.stated_delays.get(name, 0.0)), flaws.ramp
