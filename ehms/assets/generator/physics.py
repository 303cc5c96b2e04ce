from collections.abc import Mapping
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Signal, Stage
from ehms.plugin.capabilities import Curtailable, ExplainsItself, FollowsWeather, Stateful, Trend, Unplanned
from ehms.plugin.state import State
from ehms.series.clock import HOUR
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.units import figure

# Output is compared with its forecast over this many hours.
_MEMORY = 0.25
# The time constant, in hours, with which the forecast error is expected to fade.
_FADING = 3.0
_MOST_RATIO = 2.0
# Fewer hours than this stand for the moment that a plan starts from, in which a curtailment is not known.
_BLINK = 1e-5


class Yield(State):
    """Recent means of its output and its forecast, over the time in which it was not curtailed."""

    output_kw: float = 0.0
    forecast_kw: float = 0.0


class Generator(Unplanned, Stateful[Yield], FollowsWeather, Curtailable, ExplainsItself):
    kind = "generator"
    stage = Stage.MACHINES
    generates = True
    weather = learnt_inputs = ("available",)

    def __init__(self, name: str, available: Source, curtailable: bool, curtailment_cost: float) -> None:
        super().__init__(name)
        self.inputs["available"], self.curtailment_cost = available, curtailment_cost
        self.signals["output"] = Signal("the power that it gives, which corrects its forecast", "kW")
        if curtailable:
            self.setpoints = {
                "curtailed": Signal("whether to keep to the limit", kind="boolean"),
                "limit": Signal("the most to give while curtailed", "kW"),
            }

    def initial_state(self) -> Yield:
        return Yield()

    def forecast(self, snapshot: Snapshot) -> Array:
        return np.maximum(snapshot.series[self.name]["available"], 0)

    def available(self, snapshot: Snapshot) -> Array:
        state, grid = self.state(snapshot), snapshot.grid
        ratio = min(state.output_kw / state.forecast_kw, _MOST_RATIO) if state.forecast_kw > 1e-6 else 1.0
        fade: Array = np.exp(-(grid.starts - grid.start) / HOUR / _FADING)
        return self.forecast(snapshot) * (1 + (ratio - 1) * fade)

    def simulate(self, result: SimulationResult) -> None:
        setpoints, available = result.setpoints.get(self.name, {}), self.available(result.snapshot)
        curtailed, limit = (
            setpoints.get("curtailed", result.zeros()) > 0.5,
            setpoints.get("limit", result.zeros()),
        )
        result.checks.forbid(self.name, "has a negative limit", limit < 0)
        output = np.where(curtailed, np.minimum(available, limit), available)
        state = self.state(result.snapshot)
        if "output" in setpoints:
            state = _learned(
                state, setpoints["output"], self.forecast(result.snapshot), curtailed, result.grid.hours
            )
            output = np.where(np.isnan(setpoints["output"]), output, setpoints["output"])
        if self.curtailment_cost:
            lost_kwh = float((available - output) @ result.grid.hours)
            result.bill.costs["curtailment"] += self.curtailment_cost * lost_kwh
        result.loads.power[self.name] = -output
        result.report.outputs[self.name]["output"] = output
        result.leave(self.name, state)

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.setpoints, 0.0)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        setpoints = {
            name: np.full(len(snapshot.grid), float(commanded.get(name, 0))) for name in self.setpoints
        }
        return {**setpoints, "output": np.maximum(measured["output"], 0)}

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return {"curtailed": 0.0}

    def is_held_back(self, result: SimulationResult) -> Array:
        return result.setpoints[self.name].get("curtailed", result.zeros()) > 0.5

    def observed_inputs(self, result: SimulationResult) -> dict[str, Array]:
        return {
            "available": np.where(self.is_held_back(result), np.nan, result.setpoints[self.name]["output"])
        }

    def headline(self) -> list[str]:
        return ["output"]

    def trends(self) -> list[Trend]:
        return [Trend("output", "Flows")]

    def doing(self, setpoints: Mapping[str, Any]) -> str:
        return f"at most {figure(setpoints['limit'])} kW" if setpoints["curtailed"] else "not curtailed"

    def power_range(self, snapshot: Snapshot) -> tuple[Array, Array]:
        available = self.available(snapshot)
        return -available, -available * (not self.setpoints)


def _learned(state: Yield, output: Array, forecast: Array, curtailed: Array, hours: Array) -> Yield:
    telling = hours * (~np.isnan(output) & ~curtailed & (forecast > 0))
    if telling.sum() < _BLINK:  # what was seen yesterday says little of today's sky
        faded = (state.output_kw - state.forecast_kw) * np.exp(-hours.sum() / _FADING)
        return Yield(output_kw=state.forecast_kw + float(faded), forecast_kw=state.forecast_kw)
    weight = min(float(telling.sum()) / _MEMORY, 1)
    seen, foreseen = (float(np.average(np.nan_to_num(kw), weights=telling)) for kw in (output, forecast))
    return Yield(
        output_kw=state.output_kw + weight * (seen - state.output_kw),
        forecast_kw=state.forecast_kw + weight * (foreseen - state.forecast_kw),
    )
