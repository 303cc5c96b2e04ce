from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.feeder.network.network import Stepped
from ehms.plugin.asset import Signal, Stage
from ehms.plugin.capabilities import Controllable, ExplainsItself, Stateful, Trend
from ehms.plugin.state import State
from ehms.series.calendar import period_days, wall_clock
from ehms.series.clock import CalendarTime, Instant
from ehms.series.grid import Array, held


class StepperState(State):
    position: int
    day: CalendarTime | None = None
    moves: int = 0
    """Steps moved on that day."""


class Stepper(Stateful[StepperState], Controllable, ExplainsItself):
    kind = "tap changer or capacitor bank"
    stage = Stage.MACHINES

    def __init__(
        self, name: str, steps: Stepped, max_moves: int | None, move_cost: float, zone: tzinfo
    ) -> None:
        super().__init__(name)
        self.steps, self.max_moves, self.move_cost, self.zone = steps, max_moves, move_cost, zone
        meaning = f"its position, from {steps.low} to {steps.high}"
        self.setpoints["position"] = Signal(meaning, kind="integer")
        self.signals["position"] = Signal(meaning, kind="integer", required=True)

    def initial_state(self) -> StepperState:
        return StepperState(position=self.steps.initial)

    def state(self, snapshot: Snapshot) -> StepperState:
        state = super().state(snapshot)
        return state.model_copy(
            update={"position": min(max(state.position, self.steps.low), self.steps.high)}
        )

    def days(self, snapshot: Snapshot) -> list[tuple[Instant, Array, int]]:
        """Each local day's start, its steps, and the moves made in it before the grid."""
        grid, state, days = snapshot.grid, self.state(snapshot), []
        for dates in period_days("day", grid.start, float(grid.starts[-1]), self.zone):
            opens, closes = (wall_clock(date, 0, self.zone) for date in dates)
            days.append(
                (opens, (grid.starts >= opens) & (grid.starts < closes), state.moves * (state.day == opens))
            )
        return days

    def moves(self, result: SimulationResult) -> Array:
        position = result.setpoints[self.name]["position"]
        return np.asarray(np.abs(np.diff(position, prepend=self.state(result.snapshot).position)))

    def simulate(self, result: SimulationResult) -> None:
        position, moves = result.setpoints[self.name]["position"], self.moves(result)
        result.checks.forbid(
            self.name, "is outside its range", (position < self.steps.low) | (position > self.steps.high)
        )
        for day, steps, before in self.days(result.snapshot):
            so_far = before + np.cumsum(moves * steps)
            if self.max_moves is not None:
                result.checks.forbid(
                    self.name, "moves too often in a day", (so_far > self.max_moves) & (moves * steps > 0)
                )
            result.leave(
                self.name, StepperState(position=round(position[-1]), day=day, moves=round(so_far[-1]))
            )
        if self.move_cost:
            result.bill.costs["moves"] += self.move_cost * float(moves.sum())
        result.report.outputs[self.name]["position"] = position

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return {"position": self.state(snapshot).position}

    def first_state(self, signal: str, value: float, time: Instant) -> StepperState:
        return StepperState(position=round(value))

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {"position": held(measured["position"], self.state(snapshot).position).round()}

    def trends(self) -> list[Trend]:
        return [Trend("position", "Feeder", from_zero=False)]

    def reason(self, setpoints: Mapping[str, Any]) -> str:
        return "keeps the voltage in its band, at the least cost"
