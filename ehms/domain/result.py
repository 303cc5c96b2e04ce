"""What happens when setpoints are played through the physics. Assets write into it in turn."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pydantic import BaseModel

from ehms.domain.snapshot import Setpoints, Snapshot, States
from ehms.domain.soft_constraint import SoftConstraint
from ehms.domain.task import Task
from ehms.series.calendar import Span
from ehms.series.clock import Instant
from ehms.series.grid import Array

# Solvers are exact to about 1e-7 per row; a store's level adds up a few hundred rows.
RELATIVE_TOLERANCE = 1e-6
# One watt. A smaller difference between two computed powers is a remainder of rounding, not a load to shed.
POWER_TOLERANCE_KW = 1e-3


@dataclass(frozen=True)
class Violation:
    """A hard rule that is broken, and when it first is."""

    asset: str
    rule: str
    time: Instant
    blocking: bool = False
    """A start that cannot take place, so that the step must not be sent."""


@dataclass(frozen=True)
class Shortfall:
    """A soft limit that is missed, by at most `amount`, without a break from start to end."""

    constraint: SoftConstraint
    amount: float
    start: Instant
    end: Instant


def runs(flags: Array) -> list[tuple[int, int]]:
    """The first index of each run of true values, and the index after its last."""
    changes = np.flatnonzero(np.diff(flags.astype(int), prepend=0, append=0))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))


class SimulationResult:
    def __init__(self, snapshot: Snapshot, setpoints: Setpoints) -> None:
        self.snapshot = snapshot
        self.grid = snapshot.grid
        self.setpoints = setpoints
        self.made: dict[str, Array] = defaultdict(self.zeros)
        """Per resource, what flows in per hour."""
        self.taken: dict[str, Array] = defaultdict(self.zeros)
        self.added: dict[str, Array] = defaultdict(self.zeros)
        """Per resource, what arrives at once, at the start of each step."""
        self.removed: dict[str, Array] = defaultdict(self.zeros)
        self.arriving: dict[str, float] = defaultdict(float)
        """Per resource, what work in progress will add whether or not there is room."""
        self.headroom: dict[str, Array] = {}
        """Per asset, the kW by which it could turn down."""
        self.tasks: list[Task] = []
        self.power: dict[str, Array] = {}
        """Per asset, kW drawn."""
        self.by_voltage: dict[str, Callable[[Array], Array]] = {}
        """Per asset with curves, from the voltage to the kVA that it draws."""
        self.voltages: dict[str, Array] = {}
        self.units: dict[tuple[str, str], str] = {}
        self.grid_kw = self.bought_kw = self.price = self.zeros()
        self.export_price: Array | None = None
        self.billed: dict[str, tuple[float, str]] = {}
        """Per line of the bill, the quantity that it is for."""
        self.outputs: dict[str, dict[str, Array]] = defaultdict(dict)
        """Per asset, values to show and to report as telemetry, in or at the end of each step."""
        self.costs: dict[str, float] = defaultdict(float)
        self.other_costs = 0.0
        """Their sum without the electricity bill, and without materials and products."""
        self.deferred = 0.0
        """The part of their sum that buys something for the time beyond the grid."""
        self.states: States = {}
        self.violations: list[Violation] = []
        self.shortfalls: list[Shortfall] = []
        self.shortfall_totals: dict[SoftConstraint, float] = defaultdict(float)

    def zeros(self) -> Array:
        return np.zeros(len(self.grid))

    def draw(self, asset: str, kw: Array) -> None:
        self.power[asset] = self.outputs[asset]["power"] = kw

    def draw_by_voltage(self, asset: str, kva: Callable[[Array], Array], voltage: Array | float) -> None:
        """Draw at this voltage, until a feeder knows better."""
        self.by_voltage[asset], self.voltages[asset] = kva, self.zeros() + voltage
        drawn = kva(self.voltages[asset])
        self.draw(asset, drawn.real)
        self.outputs[asset]["reactive_power"] = drawn.imag

    def leave(self, asset: str, state: BaseModel) -> None:
        """Note the state that an asset is in at the grid's end."""
        self.states[asset] = state.model_dump(mode="json")

    def forbid(self, asset: str, rule: str, broken: Array, blocking: bool = False) -> None:
        """Note a hard rule as broken, if it is in any step."""
        if broken.any():
            self.break_rule(asset, rule, int(broken.argmax()), blocking)

    def break_rule(self, asset: str, rule: str, step: int, blocking: bool = False) -> None:
        if not any((known.asset, known.rule) == (asset, rule) for known in self.violations):
            self.violations.append(Violation(asset, rule, float(self.grid.starts[step]), blocking))

    def shortfall(self, constraint: SoftConstraint, amounts: Array) -> None:
        """Note by how much a soft limit is missed in each step."""
        self.shortfall_totals[constraint] += float(np.nansum(np.maximum(amounts, 0) * self.grid.hours))
        for first, after in runs(amounts > RELATIVE_TOLERANCE * constraint.scale):
            start, end = self.grid.edges[[first, after]].tolist()
            self.shortfalls.append(Shortfall(constraint, float(amounts[first:after].max()), start, end))

    def shortfall_once(self, constraint: SoftConstraint, amount: float, span: Span) -> None:
        """Note by how much a soft limit on a total is missed."""
        self.shortfall_totals[constraint] += max(amount, 0)
        if amount > RELATIVE_TOLERANCE * constraint.scale:
            self.shortfalls.append(Shortfall(constraint, amount, *span))
