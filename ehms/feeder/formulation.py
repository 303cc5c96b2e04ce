"""The feeder, linear around the last round's plan. The verifier's AC flow has the last word."""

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
_MOST_NEWLY_WATCHED = 3


@dataclass
class _Refinements:
    hopeless: Array
    """Steps whose flow does not converge, whatever is planned."""
    watched: set[SoftConstraint] = field(default_factory=set)
    """On a large network only the few limits that may bind get rows."""
    clearance: dict[SoftConstraint, float] = field(default_factory=dict)


class _Linear:
    def __init__(self, feeder: Feeder, model: Model) -> None:
        drawing = {name: feeder.bus_of[name] for name in model.loads.power}
        buses = sorted(set(drawing.values()))
        self.point: Linearisation = linearise(feeder, model.linearisation.around, buses)
        self.changes: list[tuple[Response, Expression]] = []
        self.kw, self.kvar = [], []
        for bus in buses:
            here = [name for name, own in drawing.items() if own == bus]
            kw, kvar = model.variable(-np.inf), model.variable(-np.inf)
            reactive = [
                model.loads.reactive.get(n, model.loads.power[n] * feeder.assets[n].kvar_per_kw) for n in here
            ]
            model.require(
                kw == model.total([model.loads.power[name] for name in here]), kvar == model.total(reactive)
            )
            self.changes.append((self.point.per_kw[bus], kw - self.point.demand[:, bus].real))
            self.changes.append((self.point.per_kvar[bus], kvar - self.point.demand[:, bus].imag))
            self.kw.append(kw)
            self.kvar.append(kvar)
        for name, response in self.point.per_step.items():
            self.changes.append((response, model.setpoints[name]["position"] - self.point.positions[name]))

    def of(self, pick: Callable[[Response], Array]) -> Expression:
        terms = (cp.multiply(pick(response), change) for response, change in self.changes)
        return sum(terms, cp.Constant(pick(self.point.base)))


@formulate.register
def formulate_feeder(feeder: Feeder, model: Model) -> None:
    if model.linearisation.mode is Mode.BOUND:
        if feeder.billed:  # at negative prices losses earn money; a tenth of the plant's power is beyond any
            losses = model.variable(0, np.where(model.linearisation.pays_to_consume, np.inf, 0))
            model.require(
                losses
                <= 0.1 * model.total(list(model.loads.power.values()))
                + model.linearisation.around.loads.power[FEEDER]
            )
            model.loads.power[FEEDER] = losses
        return
    refinements = model.linearisation.refinements.setdefault(
        FEEDER, _Refinements(np.zeros(len(model.grid), bool))
    )
    linear = _Linear(feeder, model)
    solved = linear.point.solved & ~refinements.hopeless
    _hold_taps_if_in_doubt(feeder, model, solved)
    for name, (voltage, kw_per_pu) in model.loads.voltages.items():
        bus = feeder.bus_of[name]
        at_bus = linear.of(lambda response, bus=bus: response.voltage[:, bus].mean(axis=1))  # type: ignore[misc]
        model.require(voltage == at_bus)
        for response in linear.point.per_step.values():
            model.approximation.tap_step_kw += np.abs(kw_per_pu * response.voltage[:, bus].mean(axis=1))
    if feeder.billed:
        model.loads.power[FEEDER] = linear.of(lambda response: response.behind_meter.real)

    def limit(constraint: SoftConstraint, *excesses: Expression, margin: float = 0.0) -> None:
        clearance = refinements.clearance.get(constraint, _CLEARANCE * constraint.scale)
        slack = model.slack(constraint)
        model.require(*(cp.multiply(solved, excess + clearance) <= slack for excess in excesses))
        if margin := margin * model.snapshot.margin:
            spare = model.slack(constraint.margin)
            model.require(*(cp.multiply(solved, excess + clearance + margin) <= spare for excess in excesses))

    _limit_voltages(feeder, linear, refinements, limit)
    loadings = linear.point.base.loading
    for branch in _to_watch(feeder.overloaded, range(loadings.shape[1]), loadings, refinements):
        loading = linear.of(lambda response, branch=branch: response.loading[:, branch])  # type: ignore[misc]
        limit(feeder.overloaded(branch), 100 * (loading - feeder.limits.loading), margin=100)
    if feeder.limits.kvar_per_kw is not None:
        kw = model.total(linear.kw) + linear.of(lambda response: response.behind_meter.real)
        kvar = model.total(linear.kvar) + linear.of(lambda response: response.behind_meter.imag)
        direction = np.where(linear.point.demand.real.sum(axis=1) < 0, -1, 1)
        allowed = feeder.limits.kvar_per_kw * cp.multiply(direction, kw)
        # An idle plant has no room for a clearance, so it is a share of what is allowed.
        refinements.clearance.setdefault(feeder.poor_power_factor, 0.0)
        allowed = allowed * (1 - _CLEARANCE - model.snapshot.margin)
        limit(feeder.poor_power_factor, kvar - allowed, -kvar - allowed)
    model.approximation.refiners.append(lambda result: _learn(feeder, model, refinements, result))


def _hold_taps_if_in_doubt(feeder: Feeder, model: Model, solved: Array) -> None:
    distrusted = feeder.is_reversed(model.snapshot)
    for constraint, steps in (
        (feeder.diverges, ~solved * 1.0),
        (feeder.reversed, np.full(len(solved), distrusted * 1.0)),
    ):
        if steps.any():
            model.approximation.conceded[constraint] = float(steps @ model.grid.hours)
    if distrusted or not solved.all():
        for name, positions in feeder.present_positions(model.snapshot).items():
            model.require(model.setpoints[name]["position"] == positions)


def _limit_voltages(
    feeder: Feeder, linear: _Linear, refinements: _Refinements, limit: Callable[..., None]
) -> None:
    (low, high), buses = feeder.limits.band, feeder.limits.buses
    base = linear.point.base.voltage[:, buses]
    # Which bus is worst depends on where the taps go, so look at the ends of their travel too.
    travelled = [base]
    for stepper in feeder.steppers:
        per_step, position = (
            linear.point.per_step[stepper.name].voltage[:, buses],
            linear.point.positions[stepper.name],
        )
        travelled += [
            base + per_step * (end - position)[:, None, None]
            for end in (stepper.steps.low, stepper.steps.high)
        ]
    voltages = np.concatenate(travelled)
    for constraint, sign, edge in ((feeder.too_low, -1, low), (feeder.too_high, 1, high)):
        for bus in _to_watch(constraint, buses, (sign * voltages).max(axis=2), refinements):
            phases = [
                linear.of(lambda response, bus=bus, phase=phase: response.voltage[:, bus, phase])  # type: ignore[misc]
                for phase in range(base.shape[2])
            ]
            limit(constraint(bus), *(sign * (voltage - edge) for voltage in phases), margin=high - low)


def _to_watch(
    constraint: Callable[[int], SoftConstraint],
    indices: "list[int] | range",
    stress: Array,
    refinements: _Refinements,
) -> list[int]:
    """Those watched before, and those that are the most stressed in some step."""
    if stress.size and stress.any():
        times_worst = np.bincount(stress.argmax(axis=1))
        worst = [column for column in np.argsort(-times_worst)[:_MOST_NEWLY_WATCHED] if times_worst[column]]
        refinements.watched.update(constraint(indices[column]) for column in worst)
    return [index for index in indices if constraint(index) in refinements.watched]


def _learn(feeder: Feeder, model: Model, refinements: _Refinements, result: SimulationResult) -> None:
    planned = {slack.constraint: slack.variable.value for slack in model.slacks}
    for shortfall in result.checks.shortfalls:
        constraint, steps = shortfall.constraint, model.grid.hours_within(shortfall.start, shortfall.end) > 0
        if constraint.asset != FEEDER:
            continue
        refinements.watched.add(constraint)
        if model.linearisation.round < _ROUGH_ROUNDS:
            continue
        if constraint == feeder.diverges:
            refinements.hopeless |= steps
        elif (
            constraint in planned and (unforeseen := shortfall.amount - planned[constraint][steps].max()) > 0
        ):
            refinements.clearance[constraint] = (
                refinements.clearance.get(constraint, _CLEARANCE * constraint.scale) + 1.5 * unforeseen
            )
