"""The feeder's response to small changes, from AC power flows around a plan."""

from dataclasses import dataclass

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.feeder.network.network import Flow
from ehms.feeder.physics import Feeder
from ehms.series.grid import Array

# The step of the finite differences that give the slopes.
_NUDGE_KVA = 1.0


@dataclass(frozen=True, eq=False)
class Response:
    """The feeder's quantities, or their slopes with respect to one input. The first axis is the step."""

    voltage: Array
    loading: Array
    behind_meter: Array
    """The kVA that the feeder itself adds to the meter's reading."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    base: Response
    demand: Array
    """The plant's kVA at each bus, at which `base` holds."""
    positions: dict[str, Array]
    """The position of each tap, at which `base` holds."""
    per_kw: dict[int, Response]
    per_kvar: dict[int, Response]
    per_step: dict[str, Response]
    """The slopes: for each bus per kW and per kvar, and for each tap per step of its position."""
    solved: Array
    """The steps whose power flow converged."""


def linearise(feeder: Feeder, around: SimulationResult, buses: list[int]) -> Linearisation:
    snapshot = around.snapshot
    positions = {stepper.name: around.setpoints[stepper.name]["position"] for stepper in feeder.steppers}
    by_voltage = feeder.plant_demand(around)
    demand = by_voltage(feeder.flow(snapshot, by_voltage, positions).voltage.mean(axis=2))

    def flow(kva: Array, at: dict[str, Array]) -> Flow:
        return feeder.flow(snapshot, lambda _: kva, at)

    # In steps whose power flow does not converge, linearise around ever less of the load, until it does.
    base = flow(demand, positions)
    for share in (0.7, 0.7, 0.5, 0.5, 0.0):
        if base.converged.all():
            break
        demand = np.where(base.converged[:, None], demand, share * demand)
        base = flow(demand, positions)

    def slope(nudged: Flow, size: Array) -> Response:
        per_unit = (nudged.converged & base.converged) / size
        return Response(
            (nudged.voltage - base.voltage) * per_unit[:, None, None],
            (nudged.loading - base.loading) * per_unit[:, None],
            (feeder.behind_meter(nudged) - feeder.behind_meter(base)) * per_unit,
        )

    def per_power(bus: int, direction: complex) -> Response:
        nudged = demand.copy()
        nudged[:, bus] += _NUDGE_KVA * direction
        return slope(flow(nudged, positions), np.full(len(demand), _NUDGE_KVA))

    per_step = {}
    for stepper in feeder.steppers:
        move = np.where(positions[stepper.name] < stepper.steps.high, 1, -1)
        per_step[stepper.name] = slope(
            flow(demand, {**positions, stepper.name: positions[stepper.name] + move}), move
        )
    return Linearisation(
        Response(base.voltage, base.loading, feeder.behind_meter(base)),
        demand,
        positions,
        {bus: per_power(bus, 1) for bus in buses},
        {bus: per_power(bus, 1j) for bus in buses},
        per_step,
        base.converged,
    )
