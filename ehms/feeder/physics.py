from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.feeder.network.network import Flow, Network
from ehms.feeder.stepper.physics import Stepper
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import Electrical, ExplainsItself, Measured, Stateful, Trend
from ehms.plugin.state import State
from ehms.series.clock import Instant
from ehms.series.grid import Array, TimeGrid
from ehms.spec.base import at

FEEDER = "feeder"

# The measured voltage corrects the source's over this many hours, which is longer than a tap takes to move.
_SMOOTHING = 5 / 60
# A reading this far from the model is in another unit, or from a dead bus.
_IMPLAUSIBLE = 0.25
# The voltage's response to a tap's move is judged over this many seconds.
_RESPONSE_SECONDS = 120.0
# An expected response of less than this many pu would be lost in noise, and is not judged.
_CLEAR_RESPONSE = 0.004


@dataclass(frozen=True)
class Limits:
    band: tuple[float, float]
    buses: list[int]
    loading: float
    kvar_per_kw: float | None


@dataclass(frozen=True)
class OtherLoad:
    name: str
    bus: int
    phase: int | None
    kvar_per_kw: float


class Sample(State):
    time: Instant
    measured: float
    modelled: float
    positions: dict[str, int]


class FeederState(State):
    source: float = 1.0
    """The factor on the source's voltage that makes the model agree with the measured voltage."""
    sample: Sample | None = None
    reversed_for: dict[str, int] | None = None
    """The site file's directions, if the voltage was seen to move against them."""


class Feeder(Stateful[FeederState], Measured, ExplainsItself):
    kind = "feeder"
    stage = Stage.FEEDER
    approximated = True

    def __init__(
        self, network: Network, bus: int, limits: Limits, billed: list[int], steppers: list[Stepper]
    ) -> None:
        super().__init__(FEEDER)
        self.network, self.plant_bus, self.limits = network, bus, limits
        self.billed, self.steppers = billed, steppers
        self.loads: list[OtherLoad] = []
        self.assets: Mapping[str, Electrical] = {}
        self.bus_of: dict[str, int] = {}
        self.signals["voltage"] = Signal(f"the voltage at bus {network.buses[bus]}, mean of the phases", "pu")

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.assets = {name: asset for name, asset in assets.items() if isinstance(asset, Electrical)}
        for name, asset in self.assets.items():
            with at(*asset.place, "bus", absolute=True):
                self.bus_of[name] = self.plant_bus if asset.bus is None else self.network.bus(asset.bus)

    def too_low(self, bus: int) -> SoftConstraint:
        return SoftConstraint(
            FEEDER, f"voltage at bus {self.network.buses[bus]} too low", Rank.BANDS, "pu", 0.1
        )

    def too_high(self, bus: int) -> SoftConstraint:
        return SoftConstraint(
            FEEDER, f"voltage at bus {self.network.buses[bus]} too high", Rank.BANDS, "pu", 0.1
        )

    def overloaded(self, branch: int) -> SoftConstraint:
        return SoftConstraint(
            FEEDER, f"{self.network.branches[branch]} overloaded", Rank.CONNECTION, "% of its rating", 100
        )

    poor_power_factor = SoftConstraint(FEEDER, "power factor at the meter too low", Rank.LIMIT, "kvar", 100)
    diverges = SoftConstraint(
        FEEDER, "the power flow does not converge, so taps are held", Rank.CONNECTION, "", 1
    )
    reversed = SoftConstraint(
        FEEDER, "the voltage moved against a tap's 'step', so taps are held", Rank.CONNECTION, "", 1
    )

    @property
    def directions(self) -> dict[str, int]:
        return {stepper.name: stepper.steps.raises for stepper in self.steppers}

    def initial_state(self) -> FeederState:
        return FeederState()

    def is_reversed(self, snapshot: Snapshot) -> bool:
        return self.state(snapshot).reversed_for == self.directions

    def present_positions(self, snapshot: Snapshot) -> dict[str, Array]:
        return {s.name: np.full(len(snapshot.grid), s.state(snapshot).position) for s in self.steppers}

    def flow(
        self, snapshot: Snapshot, demand: Callable[[Array], Array], positions: Mapping[str, Array]
    ) -> Flow:
        network, series = self.network, snapshot.series.get(FEEDER, {})
        other = np.zeros((len(snapshot.grid), len(network.buses), network.phases), complex)
        for load in self.loads:
            kva = series.get(load.name, np.zeros(len(other))) * (1 + 1j * load.kvar_per_kw)
            if load.phase is None:
                other[:, load.bus] += kva[:, None] / network.phases
            else:
                other[:, load.bus, load.phase] += kva
        scale = series.get("load_profile", np.ones(len(other)))
        return network.flow(demand, other, scale, positions, self.state(snapshot).source)

    def step_size(self, name: str) -> Array:
        """How far one step moves each watched voltage, without the plant's load."""
        snapshot, steps = Snapshot(TimeGrid(np.arange(3.0))), self.network.stepped[name]
        middle = (steps.low + steps.high) // 2
        positions = {**self.present_positions(snapshot), name: np.array([middle, middle + 1])}
        flow = self.flow(snapshot, lambda voltage: np.zeros(voltage.shape, complex), positions)
        return np.asarray(np.diff(flow.voltage[:, self.limits.buses], axis=0) * flow.converged.all())

    def plant_demand(self, result: SimulationResult) -> Callable[[Array], Array]:
        """From each bus's voltage to the kVA that the plant draws there."""
        steady = np.zeros((len(result.grid), len(self.network.buses)), complex)
        for name in result.loads.power.keys() - result.loads.by_voltage.keys() - {FEEDER}:
            kva_per_kw = 1 + 1j * self.assets[name].kvar_per_kw
            steady[:, self.bus_of[name]] += result.loads.power[name] * kva_per_kw

        def demand(voltage: Array) -> Array:
            kva = steady.copy()
            for name, drawn in result.loads.by_voltage.items():
                kva[:, self.bus_of[name]] += drawn(voltage[:, self.bus_of[name]])
            return kva

        return demand

    def behind_meter(self, flow: Flow) -> Array:
        """The kVA that the meter sees besides the assets' own."""
        return np.asarray(flow.losses[:, self.billed].sum(axis=1) - 1j * sum(flow.bank_kvar.values()))

    def simulate(self, result: SimulationResult) -> None:
        demand = self.plant_demand(result)
        positions = {stepper.name: result.setpoints[stepper.name]["position"] for stepper in self.steppers}
        flow = self.flow(result.snapshot, demand, positions)
        voltage, extra = flow.voltage.mean(axis=2), self.behind_meter(flow)
        for name, drawn in result.loads.by_voltage.items():
            result.draw_by_voltage(name, drawn, voltage[:, self.bus_of[name]])
        kva = demand(voltage).sum(axis=1) + extra
        if self.billed:
            result.draw(FEEDER, extra.real)
        watched = flow.voltage[:, self.limits.buses or [self.plant_bus]]
        result.show(self.name, "voltage", voltage[:, self.plant_bus], "pu")
        result.show(self.name, "lowest_voltage", watched.min(axis=(1, 2)), "pu")
        result.show(self.name, "highest_voltage", watched.max(axis=(1, 2)), "pu")
        result.show(self.name, "loading", 100 * flow.loading.max(axis=1, initial=0), "%")
        result.show(self.name, "reactive_power", kva.imag, "kvar")
        self._check(result, flow, kva)
        result.leave(FEEDER, self._corrected(result, voltage[:, self.plant_bus], flow.converged))

    def _check(self, result: SimulationResult, flow: Flow, kva: Array) -> None:
        limits, solved = self.limits, flow.converged
        for constraint, watched, excess in (
            (self.too_low, limits.buses, limits.band[0] - flow.voltage.min(axis=2)[:, limits.buses]),
            (self.too_high, limits.buses, flow.voltage.max(axis=2)[:, limits.buses] - limits.band[1]),
            (self.overloaded, range(len(self.network.branches)), 100 * (flow.loading - limits.loading)),
        ):
            for column in np.flatnonzero((excess > 0).any(axis=0)):
                result.checks.shortfall(constraint(watched[column]), excess[:, column] * solved)
        if limits.kvar_per_kw is not None:
            result.checks.shortfall(
                self.poor_power_factor, (np.abs(kva.imag) - limits.kvar_per_kw * np.abs(kva.real)) * solved
            )
        distrusted = self.is_reversed(result.snapshot)
        result.checks.shortfall(self.diverges, ~solved * 1.0)
        result.checks.shortfall(self.reversed, result.zeros() + distrusted)
        if distrusted or not solved.all():
            for stepper in self.steppers:
                result.checks.forbid(
                    stepper.name, "moves while the voltage is not understood", stepper.moves(result) > 0
                )

    def trends(self) -> list[Trend]:
        return [Trend("voltage", "Feeder", self.limits.band, from_zero=False)]

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {"voltage": measured["voltage"]}

    def _corrected(self, result: SimulationResult, modelled: Array, solved: Array) -> FeederState:
        state = self.state(result.snapshot)
        measured = result.setpoints.get(FEEDER, {}).get("voltage", result.zeros())
        usable = solved & (np.abs(measured - modelled) < _IMPLAUSIBLE)
        if not usable[-1]:
            return state
        hours = result.grid.hours * usable
        error = float(np.where(usable, measured / modelled - 1, 0) @ hours / hours.sum())
        weight = 1 if state.sample is None else min(hours.sum() / _SMOOTHING, 1)
        source = state.source * (1 + error * weight)
        positions = {s.name: round(result.setpoints[s.name]["position"][-1]) for s in self.steppers}
        now = Sample(
            time=result.grid.end,
            measured=measured[-1],
            modelled=modelled[-1] / state.source,
            positions=positions,
        )
        then, reversed_for = state.sample or now, state.reversed_for
        if now.time - then.time < _RESPONSE_SECONDS:
            return FeederState(source=source, sample=then, reversed_for=reversed_for)
        expected = now.modelled - then.modelled
        if now.positions != then.positions and abs(expected) > _CLEAR_RESPONSE:
            reversed_for = self.directions if (now.measured - then.measured) / expected < -0.5 else None
        return FeederState(source=source, sample=now, reversed_for=reversed_for)
