from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.decay import decay, decayed
from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Controllable,
    Electrical,
    ExplainsItself,
    FollowsWeather,
    Stateful,
    TakesHeat,
    Trend,
)
from ehms.plugin.state import State
from ehms.series.clock import HOUR
from ehms.series.grid import Array

# Heat that the site file does not explain is averaged over at least this many hours.
_MEMORY = 5 / 60
# The time constant, in hours, with which that heat is expected to fade.
_FADING = 4.0


@dataclass(frozen=True)
class Coil:
    carrier: str
    per_kwh: float
    most_kw: float
    sign: int


class ZoneState(State):
    temperature: float
    unexplained_kw: float = 0.0
    hours_unseen: float | None = None
    """Since its temperature was last measured; None if it never was."""


class Zone(TakesHeat, Stateful[ZoneState], FollowsWeather, Controllable, ExplainsItself):
    stage = Stage.ZONES
    weather = ("outdoor",)

    def __init__(
        self,
        name: str,
        band: tuple[float, float],
        initial: float,
        capacity: float,
        conductance: float,
        coils: dict[str, Coil],
    ) -> None:
        """`capacity` is in kWh/K, and `conductance` in kW/K."""
        super().__init__(name)
        self.band, self.initial, self.capacity, self.conductance = band, initial, capacity, conductance
        self.coils, self.sources = coils, dict[str, float]()
        width = band[1] - band[0]
        self.signals["temperature"] = Signal(
            "its temperature", "°C", required=True, span=2 * width, highest=max(*map(abs, band), 30)
        )
        for key, coil in coils.items():
            self.setpoints[key] = Signal(f"the {key} power", "kW")
            self.signals[key] = Signal(f"the {key} power; without it, the setpoint is assumed", "kW")
            self.most_taken[coil.carrier] = self.most_taken.get(coil.carrier, 0) + coil.most_kw * coil.per_kwh
        self.too_cold = SoftConstraint(name, "colder than its band", Rank.BANDS, "K", width)
        self.too_warm = SoftConstraint(name, "warmer than its band", Rank.BANDS, "K", width)
        self.final: tuple[float, float] | None = None
        """The range in which each plan is to end. One end may be infinite."""
        self.ends_too_cold = SoftConstraint(name, "too cold at the plan's end", Rank.OUTLOOK, "K", width)
        self.ends_too_warm = SoftConstraint(name, "too warm at the plan's end", Rank.OUTLOOK, "K", width)

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.sources = {
            name: a.heats[self.name]
            for name, a in assets.items()
            if isinstance(a, Electrical) and self.name in a.heats
        }

    def initial_state(self) -> ZoneState:
        return ZoneState(temperature=self.initial)

    def response(self, snapshot: Snapshot) -> tuple[Array, Array, Array]:
        """Per step: the share of its temperature that is kept, the K per kW, and the kW from no asset."""
        grid, series = snapshot.grid, snapshot.series[self.name]
        kept, hours = decay(self.conductance / self.capacity, grid.hours)
        fade = np.exp(-(grid.starts - grid.start) / HOUR / _FADING)
        unexplained = self.state(snapshot).unexplained_kw * fade
        given = self.conductance * series["outdoor"] + series.get("gains", 0) + unexplained
        return kept, hours / self.capacity, given

    def closing_range(self, snapshot: Snapshot) -> tuple[float, float]:
        """A run that a backtest compares must leave its coils no more to do than the `closing` state does."""
        if self.final is None or snapshot.open_ended:
            return -np.inf, np.inf
        if snapshot.closing is None:
            return self.final
        reached = snapshot.closing[self.name]["temperature"]
        return reached if "heating" in self.coils else -np.inf, reached if "cooling" in self.coils else np.inf

    def simulate(self, result: SimulationResult) -> None:
        state = self.state(result.snapshot)
        kept, kelvin_per_kw, kw = self.response(result.snapshot)
        kw = kw + sum(share * result.loads.power.get(name, 0) for name, share in self.sources.items())
        moving = result.zeros()
        for key, coil in self.coils.items():
            coil_kw, tolerance = result.setpoints[self.name][key], RELATIVE_TOLERANCE * coil.most_kw
            result.checks.forbid(
                self.name, f"has its {key} out of range", (coil_kw < 0) | (coil_kw > coil.most_kw + tolerance)
            )
            result.flows.taken[coil.carrier] += coil.per_kwh * coil_kw
            result.report.outputs[self.name][key] = coil_kw
            kw = kw + coil.sign * coil_kw
            moving += coil_kw > tolerance
        result.checks.forbid(self.name, "is heated and cooled at once", moving > 1)
        temperature = decayed(state.temperature, kept, kelvin_per_kw * kw)
        result.report.outputs[self.name]["temperature"] = temperature
        result.checks.shortfall(self.too_cold, self.band[0] - temperature)
        result.checks.shortfall(self.too_warm, temperature - self.band[1])
        (low, high), at_end = self.closing_range(result.snapshot), (result.grid.end, result.grid.end)
        if np.isfinite(low):
            result.checks.shortfall_once(self.ends_too_cold, low - float(temperature[-1]), at_end)
        if np.isfinite(high):
            result.checks.shortfall_once(self.ends_too_warm, float(temperature[-1]) - high, at_end)
        unseen = None if state.hours_unseen is None else state.hours_unseen + float(result.grid.hours.sum())
        result.leave(
            self.name, state.model_copy(update={"temperature": temperature[-1], "hours_unseen": unseen})
        )

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.setpoints, 0.0)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {
            key: np.maximum(np.nan_to_num(measured[key], nan=commanded.get(key, 0)), 0) for key in self.coils
        }

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> ZoneState | None:
        """A disturbance observer: an error in the predicted temperature is put down to unexplained heat."""
        if "temperature" not in news:
            return None
        state, rate = self.state(snapshot), self.conductance / self.capacity
        unexplained = state.unexplained_kw
        if hours := state.hours_unseen:
            kw = (news["temperature"] - state.temperature) * self.conductance / -np.expm1(-rate * hours)
            # A heavy building is slow to show a change, and a quick reading of it would be mostly noise.
            unexplained += kw * min(hours / max(_MEMORY, 1 / rate / 4), 1)
        return ZoneState(temperature=news["temperature"], unexplained_kw=float(unexplained), hours_unseen=0.0)

    def readings(self, result: SimulationResult) -> dict[str, float]:
        return {**super().readings(result), "temperature": self.state(result.snapshot).temperature}

    def trends(self) -> list[Trend]:
        return [Trend("temperature", "Levels", self.band, from_zero=False)]
