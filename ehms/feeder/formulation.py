"""The feeder, linearised around the last round's plan. The verifier checks each plan with an AC power flow.

Each voltage, loading and power behind the meter is its value in that plan, plus a slope times the change in
each bus's kW and kvar and in each tap's position.

    bus_B.kw, .kvar               the variable = Σ the power of the assets at bus B
    ASSET.voltage                 the asset's voltage = the mean over the phases at its bus
    TAP.held                      position = the present one      if the power flow cannot be trusted
    bus_B.voltage.min.phase_P     voltage ≥ low + clearance       soft
    bus_B.voltage.max.phase_P     voltage ≤ high − clearance      soft
    BRANCH.loading                loading ≤ limit − clearance     soft
    power_factor.lagging          kvar ≤ kvar_per_kw · |kW|       soft; kW has the sign of the last plan
    power_factor.leading          − kvar ≤ kvar_per_kw · |kW|     soft

The limits hold in the steps whose power flow converges, and only those that may bind get rows.
Each has a second row, `.margin`, if the snapshot has a margin. Mode.BOUND has none of these rows, but

    losses                        losses ≤ 0.1 · the plant's power + the last plan's losses
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import SoftConstraint
from ehms.feeder.linearise import Linearisation, Response, linearise
from ehms.feeder.physics import FEEDER, Feeder
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array

# Plans keep this share of a limit's scale away from it, for what the linearisation leaves out.
_CLEARANCE = 1e-3
# The first rounds are linear around a poor guess, so their errors say nothing about later ones.
_ROUGH_ROUNDS = 2
# Each round adds rows for at most this many buses for each edge of the band, and as many branches.
_MOST_NEWLY_WATCHED = 3


@dataclass
class _Refinements:
    """What earlier rounds have shown of the feeder."""

    diverging: Array
    """Steps whose flow does not converge, whatever is planned."""
    watched: set[SoftConstraint] = field(default_factory=set)
    """On a large network only the few limits that may bind get rows."""
    clearance: dict[SoftConstraint, float] = field(default_factory=dict)


def _bus_name(feeder: Feeder, bus: int) -> str:
    return f"bus_{feeder.network.buses[bus]}"


class _Linear:
    """The feeder's quantities as linear expressions of the plant's power and the taps' positions."""

    def __init__(self, feeder: Feeder, model: Model) -> None:
        drawing = {name: feeder.bus_of[name] for name in model.loads.power}
        buses = sorted(set(drawing.values()))
        self.point: Linearisation = linearise(feeder, model.linearisation.around, buses)
        self.changes: list[tuple[Response, Expression]] = []
        self.kw, self.kvar = [], []
        for bus in buses:
            here = [name for name in drawing if drawing[name] == bus]
            label = _bus_name(feeder, bus)
            kw, kvar = model.variable(f"{label}.kw", -np.inf), model.variable(f"{label}.kvar", -np.inf)
            reactive = [
                model.loads.reactive.get(n, model.loads.power[n] * feeder.assets[n].kvar_per_kw) for n in here
            ]
            model.require(f"{label}.kw", kw == model.total([model.loads.power[name] for name in here]))
            model.require(f"{label}.kvar", kvar == model.total(reactive))
            self.changes.append((self.point.per_kw[bus], kw - self.point.demand[:, bus].real))
            self.changes.append((self.point.per_kvar[bus], kvar - self.point.demand[:, bus].imag))
            self.kw.append(kw)
            self.kvar.append(kvar)
        for name, response in self.point.per_step.items():
            self.changes.append((response, model.setpoints[name]["position"] - self.point.positions[name]))

    def of(self, pick: Callable[[Response], Array]) -> Expression:
        """The quantity that `pick` takes from a response, for each step."""
        terms = (cp.multiply(pick(response), change) for response, change in self.changes)
        return sum(terms, cp.Constant(pick(self.point.base)))

    def voltage(self, bus: int, phase: int) -> Expression:
        return self.of(lambda response: response.voltage[:, bus, phase])

    def mean_voltage(self, bus: int) -> Expression:
        return self.of(lambda response: response.voltage[:, bus].mean(axis=1))

    def loading(self, branch: int) -> Expression:
        return self.of(lambda response: response.loading[:, branch])


@formulate.register
def formulate_feeder(feeder: Feeder, model: Model) -> None:
    if model.linearisation.mode is Mode.BOUND:
        if feeder.billed:
            # Losses only lower the bound where consuming pays. No feeder loses a tenth of the plant's power.
            losses = model.variable("losses", 0, np.where(model.linearisation.pays_to_consume, np.inf, 0))
            plant_kw = model.total(list(model.loads.power.values()))
            model.require("losses", losses <= 0.1 * plant_kw + model.linearisation.around.loads.power[FEEDER])
            model.loads.power[FEEDER] = losses
        return
    refinements = model.linearisation.refinements.setdefault(
        FEEDER, _Refinements(np.zeros(len(model.grid), bool))
    )
    linear = _Linear(feeder, model)
    solved = linear.point.solved & ~refinements.diverging
    _hold_taps_if_in_doubt(feeder, model, solved)
    for name, (voltage, kw_per_pu) in model.loads.voltages.items():
        bus = feeder.bus_of[name]
        model.require(f"{name}.voltage", voltage == linear.mean_voltage(bus))
        for response in linear.point.per_step.values():
            model.approximation.tap_step_kw += np.abs(kw_per_pu * response.voltage[:, bus].mean(axis=1))
    if feeder.billed:
        model.loads.power[FEEDER] = linear.of(lambda response: response.behind_meter.real)
    limits = _Limits(feeder, model, linear, refinements, solved)
    limits.voltages()
    limits.loadings()
    if feeder.limits.kvar_per_kw is not None:
        limits.power_factor(feeder.limits.kvar_per_kw)
    model.approximation.refiners.append(lambda result: _refine(feeder, model, refinements, result))


def _hold_taps_if_in_doubt(feeder: Feeder, model: Model, solved: Array) -> None:
    """Taps stay where they are if the power flow diverges in any step, or a tap seems to act in reverse."""
    distrusted = feeder.is_reversed(model.snapshot)
    for constraint, steps in (
        (feeder.diverges, ~solved * 1.0),
        (feeder.reversed, np.full(len(solved), distrusted * 1.0)),
    ):
        if steps.any():
            model.approximation.conceded[constraint] = float(steps @ model.grid.hours)
    if distrusted or not solved.all():
        for name, positions in feeder.present_positions(model.snapshot).items():
            model.require(f"{name}.held", model.setpoints[name]["position"] == positions)


@dataclass(frozen=True, eq=False)
class _Limits:
    """Adds the soft rows for the feeder's limits."""

    feeder: Feeder
    model: Model
    linear: _Linear
    refinements: _Refinements
    solved: Array

    def _require(
        self, constraint: SoftConstraint, excesses: dict[str, Expression], scale: float = 0.0
    ) -> None:
        """Keep each excess, by its rule's name, below zero. The snapshot's margin is a share of `scale`."""
        model = self.model
        clearance = self.refinements.clearance.get(constraint, _CLEARANCE * constraint.scale)
        slack = model.slack(constraint)
        for rule, excess in excesses.items():
            model.require(rule, cp.multiply(self.solved, excess + clearance) <= slack)
        if margin := scale * model.snapshot.margin:
            slack = model.slack(constraint.margin)
            for rule, excess in excesses.items():
                model.require(
                    f"{rule}.margin", cp.multiply(self.solved, excess + clearance + margin) <= slack
                )

    def voltages(self) -> None:
        feeder, point = self.feeder, self.linear.point
        (low, high), buses = feeder.limits.band, feeder.limits.buses
        base = point.base.voltage[:, buses]
        # Which bus is worst depends on where the taps go, so look at the ends of their travel too.
        travelled = [base]
        for stepper in feeder.steppers:
            per_step, position = point.per_step[stepper.name].voltage[:, buses], point.positions[stepper.name]
            travelled += [
                base + per_step * (end - position)[:, None, None]
                for end in (stepper.steps.low, stepper.steps.high)
            ]
        voltages = np.concatenate(travelled)
        for side, constraint, sign, edge in (
            ("min", feeder.too_low, -1, low),
            ("max", feeder.too_high, 1, high),
        ):
            for bus in _to_watch(constraint, buses, (sign * voltages).max(axis=2), self.refinements):
                rule, excesses = f"{_bus_name(feeder, bus)}.voltage.{side}", {}
                for phase in range(base.shape[2]):
                    voltage = self.linear.voltage(bus, phase)
                    excesses[f"{rule}.phase_{phase + 1}"] = sign * (voltage - edge)
                self._require(constraint(bus), excesses, scale=high - low)

    def loadings(self) -> None:
        feeder, loadings = self.feeder, self.linear.point.base.loading
        for branch in _to_watch(feeder.overloaded, range(loadings.shape[1]), loadings, self.refinements):
            loading = self.linear.loading(branch)
            excess = {f"{feeder.network.branches[branch]}.loading": 100 * (loading - feeder.limits.loading)}
            self._require(feeder.overloaded(branch), excess, scale=100)

    def power_factor(self, kvar_per_kw: float) -> None:
        model, linear, constraint = self.model, self.linear, self.feeder.poor_power_factor
        kw = model.total(linear.kw) + linear.of(lambda response: response.behind_meter.real)
        kvar = model.total(linear.kvar) + linear.of(lambda response: response.behind_meter.imag)
        direction = np.where(linear.point.demand.real.sum(axis=1) < 0, -1, 1)
        # An idle plant is allowed no kvar and could keep no fixed clearance, so here it is a share.
        self.refinements.clearance.setdefault(constraint, 0.0)
        allowed = kvar_per_kw * cp.multiply(direction, kw) * (1 - _CLEARANCE - model.snapshot.margin)
        self._require(
            constraint, {"power_factor.lagging": kvar - allowed, "power_factor.leading": -kvar - allowed}
        )


def _to_watch(
    constraint: Callable[[int], SoftConstraint],
    indices: "list[int] | range",
    stress: Array,
    refinements: _Refinements,
) -> list[int]:
    """The buses or branches that get rows: those that had them before, and those most often the worst."""
    if stress.size and stress.any():
        times_worst = np.bincount(stress.argmax(axis=1))
        worst = [column for column in np.argsort(-times_worst)[:_MOST_NEWLY_WATCHED] if times_worst[column]]
        refinements.watched.update(constraint(indices[column]) for column in worst)
    return [index for index in indices if constraint(index) in refinements.watched]


def _refine(feeder: Feeder, model: Model, refinements: _Refinements, result: SimulationResult) -> None:
    """Give rows to each limit that the AC power flow broke, and widen its clearance by the model's error."""
    planned = {slack.constraint: slack.variable.value for slack in model.slacks}
    for shortfall in result.checks.shortfalls:
        constraint, steps = shortfall.constraint, model.grid.hours_within(shortfall.start, shortfall.end) > 0
        if constraint.asset != FEEDER:
            continue
        refinements.watched.add(constraint)
        if model.linearisation.round < _ROUGH_ROUNDS:
            continue
        if constraint == feeder.diverges:
            refinements.diverging |= steps
        elif (
            constraint in planned and (unforeseen := shortfall.amount - planned[constraint][steps].max()) > 0
        ):
            refinements.clearance[constraint] = (
                refinements.clearance.get(constraint, _CLEARANCE * constraint.scale) + 1.5 * unforeseen
            )
