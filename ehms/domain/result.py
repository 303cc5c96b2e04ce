"""What happens when setpoints are simulated. Each asset's physics writes its part, in the order of stages."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel

from ehms.domain.checks import Checks
from ehms.domain.order import OrderStatus
from ehms.domain.snapshot import Setpoints, Snapshot, States
from ehms.domain.task import Task
from ehms.series.grid import Array


class Flows:
    """What enters and leaves each store, in the store's unit."""

    def __init__(self, zeros: Callable[[], Array]) -> None:
        self.made: dict[str, Array] = defaultdict(zeros)
        self.taken: dict[str, Array] = defaultdict(zeros)
        """These two flow evenly throughout each step, and are per hour."""
        self.unstoppable_in: dict[str, Array] = defaultdict(zeros)
        self.unstoppable_out: dict[str, Array] = defaultdict(zeros)
        """The part of `made` and `taken` that no plan can prevent, such as a machine's standby heat.

        Up to this much spills from a full store, or goes unserved by an empty one. That is a shortfall.
        """
        self.added: dict[str, Array] = defaultdict(zeros)
        self.removed: dict[str, Array] = defaultdict(zeros)
        """These two change hands at once, at the start of each step."""
        self.arriving: dict[str, float] = defaultdict(float)
        """What batches in progress will add, whether or not it fits."""
        self.finishing: dict[str, float] = defaultdict(float)
        """What is ready at the grid's very end. It counts for a plan, and changes hands in the next grid."""
        self.levels: dict[str, Array] = {}
        """The level at the end of each step, once the store has been simulated."""


@dataclass
class Loads:
    """Each asset's electric load."""

    power: dict[str, Array] = field(default_factory=dict)
    """The kW that it draws."""
    headroom: dict[str, Array] = field(default_factory=dict)
    """The kW by which it could turn down."""
    above_mean: dict[str, Array] = field(default_factory=dict)
    """If it draws for only a part of a step, the kW by which that part lies above the step's mean."""
    assumed: dict[str, bool] = field(default_factory=dict)
    """The assets that may draw far less than `power` unseen, and whether each has a setpoint to follow."""
    by_voltage: dict[str, Callable[[Array], Array]] = field(default_factory=dict)
    """If its power is a curve, the function from the voltage to the kVA that it draws."""
    voltages: dict[str, Array] = field(default_factory=dict)


@dataclass
class MeterPower:
    grid_kw: Array
    """Negative while the site feeds in."""
    bought_kw: Array


@dataclass
class Bill:
    price: Array
    """All charges on a kWh that is bought, added up."""
    export_price: Array | None = None
    costs: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """The money on each line."""
    quantities: dict[str, tuple[float, str]] = field(default_factory=dict)
    """What a line is charged for, with its unit."""
    other_costs: float = 0.0
    """The sum of the lines that are neither for electricity nor for materials and products."""
    deferred: float = 0.0
    """The part of the total that buys something for the time after the grid, such as a higher peak."""

    @property
    def total(self) -> float:
        return sum(self.costs.values())


@dataclass
class Report:
    """What a plan shows, and what the simulated plant sends as telemetry."""

    outputs: dict[str, dict[str, Array]] = field(default_factory=lambda: defaultdict(dict))
    """Per asset and name: a rate during each step, or a level at its end."""
    units: dict[tuple[str, str], str] = field(default_factory=dict)
    """Of the outputs that are no signals."""
    tasks: list[Task] = field(default_factory=list)
    orders: list[OrderStatus] = field(default_factory=list)
    """Each asset's open orders with their expected finish, in the sequence in which they are filled."""


class SimulationResult:
    def __init__(self, snapshot: Snapshot, setpoints: Setpoints) -> None:
        self.snapshot, self.grid, self.setpoints = snapshot, snapshot.grid, setpoints
        self.flows, self.loads = Flows(self.zeros), Loads()
        self.meter, self.bill = MeterPower(self.zeros(), self.zeros()), Bill(self.zeros())
        self.checks, self.report = Checks(self.grid), Report()
        self.states: States = {}
        """Each asset's state at the grid's end."""

    def zeros(self) -> Array:
        return np.zeros(len(self.grid))

    def draw(self, asset: str, kw: Array) -> None:
        self.loads.power[asset] = self.report.outputs[asset]["power"] = kw

    def scale_power(self, asset: str, factor: Array) -> None:
        """Change what an asset has drawn, before the meter adds it up."""
        if kva := self.loads.by_voltage.get(asset):
            voltage = self.loads.voltages[asset]
            self.draw_by_voltage(asset, lambda voltage: np.asarray(kva(voltage) * factor), voltage)
        elif asset in self.loads.power:
            self.draw(asset, self.loads.power[asset] * factor)

    def draw_by_voltage(self, asset: str, kva: Callable[[Array], Array], voltage: Array | float) -> None:
        """Draw what a curve gives at this voltage. A feeder calls it again with the true voltage."""
        self.loads.by_voltage[asset], self.loads.voltages[asset] = kva, self.zeros() + voltage
        drawn = kva(self.loads.voltages[asset])
        self.draw(asset, drawn.real)
        self.report.outputs[asset]["reactive_power"] = drawn.imag

    def show(self, asset: str, name: str, values: Array, unit: str) -> None:
        """Put a value into the plan that need not be one of the asset's signals."""
        self.report.outputs[asset][name], self.report.units[asset, name] = values, unit

    def leave(self, asset: str, state: BaseModel) -> None:
        """Note the state that an asset is in at the grid's end."""
        self.states[asset] = state.model_dump(mode="json")
