"""AC power flow for many steps at once, by a Z-bus fixed point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ehms.errors import InputError, suggest
from ehms.feeder.network.circuit import Circuit, Complexes, Indices, Reals

_TOLERANCE = 1e-10
_MOST_ITERATIONS = 200
# Outside these voltages, in per unit, a step has collapsed or run away.
_LOWEST, _HIGHEST = 0.2, 3.0
# By the number of phases. Both matrices are symmetric.
_TO_PHASES = {1: np.ones((1, 1), complex), 3: np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))}
_TO_SEQUENCES = {phases: matrix.conj() / phases for phases, matrix in _TO_PHASES.items()}


@dataclass(frozen=True)
class Stepped:
    """The positions of a tap changer or a capacitor bank."""

    low: int
    high: int
    initial: int
    raises: int
    """+1 or -1: the direction of position that raises the voltage on the load side."""


@dataclass(frozen=True)
class Bank:
    bus: int
    step_kvar: float


@dataclass(frozen=True)
class FileLoads:
    """The loads and generators that a pandapower file already holds, in kVA at 1 pu."""

    loads: Complexes
    """The parts of constant power, current and impedance: (3, buses, phases)."""
    fixed: Complexes
    """Generation (negative) and storage, which are not scaled: (buses, phases)."""


@dataclass(frozen=True)
class Flow:
    """A step that did not converge has a voltage of 1 and zeros elsewhere."""

    voltage: Reals
    """In per unit: (steps, buses, phases)."""
    loading: Reals
    """Current as a share of the rating at the worst end and phase, 0 without a rating: (steps, branches)."""
    losses: Complexes
    """In kVA: (steps, branches)."""
    bank_kvar: dict[str, Reals]
    """What each capacitor bank supplies."""
    converged: NDArray[np.bool_]


def find(name: object, kind: str, live: list[str], cut_off: list[str]) -> int:
    if str(name) in live:
        return live.index(str(name))
    if str(name) in cut_off:
        raise InputError(f"the {kind} '{name}' is cut off from the source")
    hint = suggest(name, live)
    if len(live) > 20 and "did you mean" not in hint:
        hint = f"{suggest(name, live[:10])} and {len(live) - 10} more"
    raise InputError(f"there is no {kind} '{name}'{hint}")


def _mix(values: Complexes, matrix: NDArray[Any]) -> Complexes:
    if len(matrix) == 1:
        return values
    mixed: Complexes = (values.reshape(-1, 3) @ matrix).reshape(values.shape)
    return mixed


@dataclass(frozen=True, eq=False)
class Network:
    buses: list[str]
    """The names of the energised buses."""
    branches: list[str]
    """The energised lines, then transformers. They are the first links of the circuit."""
    phases: int
    base_kv: Reals
    stepped: dict[str, Stepped]
    """The taps in the circuit's order, then the capacitor banks."""
    banks: dict[str, Bank]
    cut_off_buses: list[str]
    cut_off_branches: list[str]
    circuit: Circuit
    nodes: Indices
    """The circuit's node for each bus."""
    ratings: Reals
    """The current of full loading in kVA at 1 pu, infinite without a rating: (branches, 2)."""
    file_loads: FileLoads

    def bus(self, name: str) -> int:
        return find(name, "bus", self.buses, self.cut_off_buses)

    def branch(self, name: str) -> int:
        return find(name, "line or transformer", self.branches, self.cut_off_branches)

    def flow(
        self,
        demand: Callable[[Reals], NDArray[Any]],
        other: NDArray[Any],
        file_scale: ArrayLike,
        positions: Mapping[str, ArrayLike],
        source: ArrayLike = 1.0,
    ) -> Flow:
        """Solve all steps.

        `demand` maps (steps, buses) voltages, the mean over phases, to the kVA of balanced load. `other` is
        (steps, buses, phases) kVA of constant power. `file_scale` scales the file's own loads and `source`
        the source's voltage; like each position, they are one value or one per step.
        """
        steps = len(other)
        if other.shape[1:] != self.file_loads.fixed.shape:
            raise ValueError(f"loads of shape {other.shape} do not fit {self.file_loads.fixed.shape}")
        if steps == 0:
            none = np.zeros((0, len(self.branches)))
            banks = {name: np.zeros(0) for name in self.banks}
            return Flow(np.ones(other.shape), none, none.astype(complex), banks, np.zeros(0, bool))

        def per_step(values: ArrayLike) -> Reals:
            return np.full(steps, values, float)

        failed = np.zeros(steps, bool)
        above_lowest = np.zeros((steps, len(self.stepped)), np.int64)
        for column, (name, stepped) in enumerate(self.stepped.items()):
            position = np.rint(per_step(positions[name])).clip(stepped.low, stepped.high)
            failed |= np.isnan(position)
            above_lowest[:, column] = np.where(failed, 0, position - stepped.low)
        settings, switched_in = np.split(above_lowest, [len(self.circuit.taps)], axis=1)
        nominal_kvar = switched_in * [bank.step_kvar / self.phases for bank in self.banks.values()]

        with np.errstate(all="ignore"):
            power, current, impedance = self.file_loads.loads[:, None] * per_step(file_scale)[:, None, None]
            power = power + other + self.file_loads.fixed
            for bank, kvar in zip(self.banks.values(), nominal_kvar.T, strict=True):
                impedance[:, bank.bus] -= 1j * kvar[:, None]

            def load(magnitude: Reals) -> Complexes:
                balanced = demand(magnitude.sum(axis=2) / self.phases)[:, :, None] / self.phases
                total: Complexes = balanced + power + magnitude * (current + magnitude * impedance)
                return total

            voltage, converged = self._solve(load, settings, per_step(source), failed)
        return self._results(voltage, converged, settings, nominal_kvar)

    def _solve(
        self,
        load: Callable[[Reals], Complexes],
        settings: Indices,
        source: Reals,
        failed: NDArray[np.bool_],
    ) -> tuple[Complexes, NDArray[np.bool_]]:
        """The nodes' sequence voltages, and which steps converged. The voltages of other steps are zero."""
        nominal, drop = self.circuit.at(settings)
        voltage = unloaded = nominal * source[:, None, None]
        converged = np.zeros_like(failed)
        for _ in range(_MOST_ITERATIONS):
            at_buses = _mix(voltage[:, self.nodes], _TO_PHASES[self.phases])
            magnitude = np.abs(at_buses)
            plausible = (magnitude > _LOWEST) & (magnitude < _HIGHEST)
            if not plausible.all():
                failed = failed | ~plausible.all(axis=(1, 2))
                # This keeps the loads' curves from being evaluated at an implausible voltage.
                magnitude[failed] = 1.0
            if (converged | failed).all():
                break
            by_bus = _mix((load(magnitude) / at_buses).conj(), _TO_SEQUENCES[self.phases])
            drawn = np.zeros(voltage.shape, complex)
            np.add.at(drawn.swapaxes(0, 1), self.nodes, by_bus.swapaxes(0, 1))
            previous, voltage = voltage, unloaded - drop(drawn)
            converged = np.abs(voltage - previous).max(axis=(1, 2)) < _TOLERANCE
        converged &= ~failed
        return np.where(converged[:, None, None], voltage, 0), converged

    def _results(
        self, voltage: Complexes, converged: NDArray[np.bool_], settings: Indices, nominal_kvar: Reals
    ) -> Flow:
        to_phases, count = _TO_PHASES[self.phases], len(self.branches)
        currents = self.circuit.currents(voltage, settings)[:, :count]
        shares = np.abs(_mix(currents, to_phases)) * self.phases / self.ratings[:, :, None]
        losses = (voltage[:, self.circuit.ends[:count]] * currents.conj()).sum(axis=(2, 3)) * self.phases
        magnitude = np.abs(_mix(voltage[:, self.nodes], to_phases))
        supplied = {
            name: kvar * (magnitude[:, bank.bus] ** 2).sum(axis=1)
            for (name, bank), kvar in zip(self.banks.items(), nominal_kvar.T, strict=True)
        }
        magnitude[~converged] = 1.0
        return Flow(magnitude, shares.max(axis=(2, 3)), losses, supplied, converged)
