from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.switching.physics import Machine, Switching
from ehms.plugin import RELATIVE_TOLERANCE, Array, Resource, Signal, SimulationResult, Snapshot, Stage


@dataclass(frozen=True)
class Stack:
    least_rate: float
    most_rate: float
    kwh_per_unit: float
    warm_up: float
    heating_kw: float


class Electrolyser(Machine):
    kind = "electrolyser"
    stage = Stage.MACHINES

    def __init__(self, name: str, switching: Switching, stack: Stack, store: Resource) -> None:
        super().__init__(name, switching)
        self.stack, self.store = stack, store.name
        self.most_made[self.store] = stack.most_rate
        rate = Signal("hydrogen made; 0 while it warms up or stands by", f"{store.unit}/h")
        self.setpoints = {"on": Signal("heat it and keep it warm", kind="boolean"), "rate": rate}
        self.signals = {"on": Signal("whether it is heated", kind="boolean", required=True), "rate": rate}

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        return 0.0, max(self.stack.heating_kw, self.stack.most_rate * self.stack.kwh_per_unit)

    def simulate(self, result: SimulationResult) -> None:
        stack, grid, state = self.stack, result.grid, self.state(result.snapshot)
        on, rate = self.running(result), result.setpoints[self.name]["rate"]
        tolerance = RELATIVE_TOLERANCE * stack.most_rate
        producing = rate > tolerance

        # For each step, when its run began. A measured start may have been a few seconds late.
        earlier = state.since - result.snapshot.lateness if state.on and state.since else -np.inf
        began = np.maximum.accumulate(np.where(self.starting(result), grid.starts, earlier))
        is_warm = on & (grid.starts >= began + stack.warm_up)
        result.checks.forbid(self.name, "produces before it is warm", producing & ~is_warm)
        outside = (rate < stack.least_rate * producing - tolerance) | (rate > stack.most_rate + tolerance)
        result.checks.forbid(self.name, "is outside its range of rates", outside)

        result.flows.made[self.store] += rate
        result.draw(self.name, np.where(producing, stack.kwh_per_unit * rate, stack.heating_kw * on))
        result.report.outputs[self.name].update(on=on * 1.0, rate=rate)
        result.leave(self.name, self.switching.simulate(result, on, state))

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        on = self.last_known(snapshot, measured["on"])
        return {"on": on, "rate": on * np.nan_to_num(measured["rate"], nan=commanded.get("rate", 0.0))}
