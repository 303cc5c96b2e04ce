from collections.abc import Mapping
from typing import Any

import numpy as np

from ehms.assets.battery.cells import Cells
from ehms.assets.parts.audit import audit_closing_level
from ehms.assets.parts.decay import decay
from ehms.assets.parts.level import FilteredLevel
from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    Electrical,
    ExplainsItself,
    HoldsStock,
    Stateful,
    StoresPower,
    Trend,
)
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

# For how long a battery must be able to deliver what it offers as reserve.
RESERVE_HOURS = 1.0


class Charged(FilteredLevel):
    """Its level is in kWh."""


class Battery(Electrical, Stateful[Charged], HoldsStock, StoresPower, Audited, ExplainsItself):
    kind = "battery"
    stage = Stage.MACHINES
    flow = "power"
    """The name of its setpoint."""

    def __init__(self, name: str, cells: Cells, initial: float, final: float, leak: float) -> None:
        super().__init__(name)
        self.cells, self.initial, self.final, self.leak = cells, initial, final, leak
        self.generates = cells.discharge_kw > 0
        self.setpoints[self.flow] = Signal("positive to charge, negative to discharge", "kW")
        self.signals = {
            "soc": Signal("its state of charge", "%", required=True, span=100.0, highest=100.0),
            self.flow: Signal("positive while charging; without it, the setpoint is assumed", "kW"),
        }
        scale = cells.capacity
        self.below_minimum = SoftConstraint(name, "level below its minimum", Rank.BANDS, "kWh", scale)
        self.above_maximum = SoftConstraint(name, "level above its maximum", Rank.BANDS, "kWh", scale)
        self.closing_short = SoftConstraint(
            name, "level at the plan's end too low", Rank.OUTLOOK, "kWh", scale
        )

    def initial_state(self) -> Charged:
        return Charged(level=self.initial)

    def level(self, snapshot: Snapshot) -> float:
        return self.state(snapshot).level

    def ceiling(self, snapshot: Snapshot) -> float:
        return max(self.cells.capacity, self.level(snapshot))

    def replacement_cost(self, per_kwh: float, resources: Mapping[str, float]) -> float:
        return per_kwh / self.cells.charge_efficiency

    def closing_level(self, snapshot: Snapshot) -> float | None:
        if snapshot.open_ended or snapshot.terminal_targets.level(self.name, snapshot.grid.end) is not None:
            return None
        return self.final if snapshot.closing is None else snapshot.closing[self.name]["level"]

    def simulate(self, result: SimulationResult) -> None:
        snapshot, cells = result.snapshot, self.cells
        asked_kw = result.setpoints[self.name][self.flow]
        result.checks.forbid(
            self.name, "is outside its range of power", cells.outside_ratings(asked_kw, RELATIVE_TOLERANCE)
        )
        kw, levels = self._within_reach(snapshot, asked_kw)
        if not snapshot.open_ended:  # a real battery stops by itself, but a plan must not count on that
            refused = (
                np.cumsum(np.abs(asked_kw - kw) * result.grid.hours) > RELATIVE_TOLERANCE * cells.capacity
            )
            result.checks.forbid(self.name, "is charged when full or discharged when empty", refused)
        result.checks.shortfall(self.below_minimum, cells.lowest - levels)
        result.checks.shortfall(self.above_maximum, levels - cells.highest)
        if (closing := self.closing_level(snapshot)) is not None:
            result.checks.shortfall_once(
                self.closing_short, closing - float(levels[-1]), (result.grid.end, result.grid.end)
            )
        if cells.wear_cost:
            result.bill.costs["wear"] += cells.wear_cost * float(np.maximum(-kw, 0) @ result.grid.hours)
        result.report.outputs[self.name].update({"soc": 100 * levels / cells.capacity, self.flow: kw})
        self._exchange(result, kw, levels)
        result.leave(self.name, self.state(snapshot).model_copy(update={"level": float(levels[-1])}))

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        audit_closing_level(result, checks, self.closing_short, self.final)

    def _exchange(self, result: SimulationResult, kw: Array, levels: Array) -> None:
        result.draw(self.name, kw)
        spare = np.minimum(levels, np.append(self.level(result.snapshot), levels[:-1])) - self.cells.lowest
        deliverable = np.maximum(spare * self.cells.discharge_efficiency / RESERVE_HOURS, 0)
        result.loads.headroom[self.name] = np.maximum(
            kw + np.minimum(self.cells.discharge_kw, deliverable), 0
        )

    def _within_reach(self, snapshot: Snapshot, asked_kw: Array) -> tuple[Array, Array]:
        """The power that it really takes, and its level at the end of each step."""
        kept, hours = decay(self.leak, snapshot.grid.hours)
        level, ceiling, stored = self.level(snapshot), self.ceiling(snapshot), self.cells.stored(asked_kw)
        levels, kw = np.empty(len(asked_kw)), asked_kw.astype(float)
        for step in range(len(asked_kw)):
            wanted = level * kept[step] + stored[step] * hours[step]
            levels[step] = min(max(wanted, 0.0), ceiling)
            if levels[step] != wanted:
                kw[step] = self.cells.drawn((levels[step] - level * kept[step]) / hours[step])
            level = levels[step]
        return kw, levels

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        return -self.cells.discharge_kw, self.cells.charge_kw

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.setpoints, 0.0)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {self.flow: np.nan_to_num(measured[self.flow], nan=commanded.get(self.flow, 0.0))}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> Charged | None:
        if "soc" not in news:
            return None
        kwh = max(news["soc"], 0) / 100 * self.cells.capacity
        return self.state(snapshot).after_reading(kwh, snapshot.grid.start, self.cells.capacity)

    def readings(self, result: SimulationResult) -> dict[str, float]:
        return {**super().readings(result), "soc": 100 * self.level(result.snapshot) / self.cells.capacity}

    def disturbed(self, setpoints: Mapping[str, float], error: float) -> dict[str, float]:
        kw = setpoints[self.flow] * (1 + error)
        return {self.flow: min(max(kw, -self.cells.discharge_kw), self.cells.charge_kw)}

    def trends(self) -> list[Trend]:
        low, high = (100 * kwh / self.cells.capacity for kwh in (self.cells.lowest, self.cells.highest))
        # A tank's power is that of its pumps, which it may not have.
        power = Trend("power", "Flows", hidden_if_zero=self.flow != "power")
        return [Trend("soc", "Levels", (low, high)), power]

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return True

    @property
    def rated_kw(self) -> float:
        return max(self.cells.charge_kw, self.cells.discharge_kw)

    def most_charge_kw(self, snapshot: Snapshot, hours: float) -> float:
        return min(self.cells.charge_kw, max(self.cells.highest - self.level(snapshot), 0.0) / hours)

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, None]:
        spare = (self.level(snapshot) - self.cells.lowest) * self.cells.discharge_efficiency
        hours = max((until - snapshot.grid.start) / HOUR, 1e-3)
        less = min(kw, max(values["power"] + min(self.cells.discharge_kw, max(spare / hours, 0)), 0))
        return {"power": round(values["power"] - less, 9)}, less, None


class Tank(Battery):
    """A store for heat or cold. It is charged from a carrier, and only its pumps draw electricity."""

    kind = "tank"
    flow = "flow"

    def __init__(
        self,
        name: str,
        cells: Cells,
        initial: float,
        final: float,
        leak: float,
        carrier: tuple[str, float],
        pumps: tuple[float, float],
    ) -> None:
        super().__init__(name, cells, initial, final, leak)
        self.carrier, self.per_kwh = carrier
        self.pumps = pumps
        self.generates = False
        self.most_taken[self.carrier] = cells.charge_kw * self.per_kwh
        self.most_made[self.carrier] = cells.discharge_kw * self.per_kwh

    def replacement_cost(self, per_kwh: float, resources: Mapping[str, float]) -> float:
        filling = self.per_kwh * resources[self.carrier] + self.pumps[0] * per_kwh
        return super().replacement_cost(filling, resources)

    def _exchange(self, result: SimulationResult, kw: Array, levels: Array) -> None:
        filling, drawing = np.maximum(kw, 0), np.maximum(-kw, 0)
        result.flows.taken[self.carrier] += self.per_kwh * filling
        result.flows.made[self.carrier] += self.per_kwh * drawing
        result.draw(self.name, self.pumps[0] * filling + self.pumps[1] * drawing)

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        return 0.0, max(self.pumps[0] * self.cells.charge_kw, self.pumps[1] * self.cells.discharge_kw)

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return False
