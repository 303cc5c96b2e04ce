"""The feeder, linear around the last round's plan. The verifier's AC flow has the last word."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from ehms.domain.linearisation import Mode
from ehms.domain.result import Ledger
from ehms.domain.soft_constraint import Wish
from ehms.feeder.linearise import Linearisation, Response, linearise
from ehms.feeder.physics import FEEDER, Feeder
from ehms.plugin.model import Expression, Model, formulate
from ehms.series.grid import Array

# Plans keep this share of a limit's scale away from it, for what the linearisation leaves out.
_CLEARANCE = 1e-3
# The first rounds are linear around a poor guess, so their errors say nothing about later ones.
_ROUGH_ROUNDS = 2
_MOST_NEWLY_WATCHED = 3


@dataclass
class _Lessons:
    hopeless: Array
    """Steps whose flow does not converge, whatever is planned."""
    watched: set[Wish] = field(default_factory=set)
    """On a large network only the few limits that may bind get rows."""
    clearance: dict[Wish, float] = field(default_factory=dict)


class _Linear:
    def __init__(self, feeder: Feeder, model: Model) -> None:
        drawing = {name: feeder.bus_of[name] for name in model.power}
        buses = sorted(set(drawing.values()))
        self.point: Linearisation = linearise(feeder, model.guide.around, buses)
        self.changes: list[tuple[Response, Expression]] = []
        self.kw, self.kvar = [], []
        for bus in buses:
            here = [name for name, own in drawing.items() if own == bus]
            kw, kvar = model.variable(-np.inf), model.variable(-np.inf)
            reactive = [model.reactive.get(n, model.power[n] * feeder.assets[n].kvar_per_kw) for n in here]
            model.require(
                kw == model.total([model.power[name] for name in here]), kvar == model.total(reactive)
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
    if model.guide.mode is Mode.BOUND:
        if feeder.billed:  # at negative prices losses earn money; a tenth of the plant's power is beyond any
            losses = model.variable(0, np.where(model.guide.pays_to_consume, np.inf, 0))
            model.require(
                losses <= 0.1 * model.total(list(model.power.values())) + model.guide.around.power[FEEDER]
            )
            model.power[FEEDER] = losses
        return
    lessons = model.guide.lessons.setdefault(FEEDER, _Lessons(np.zeros(len(model.grid), bool)))
    linear = _Linear(feeder, model)
    solved = linear.point.solved & ~lessons.hopeless
    _hold_taps_if_in_doubt(feeder, model, solved)
    for name, (voltage, kw_per_pu) in model.voltages.items():
        bus = feeder.bus_of[name]
        at_bus = linear.of(lambda response, bus=bus: response.voltage[:, bus].mean(axis=1))  # type: ignore[misc]
        model.require(voltage == at_bus)
        for response in linear.point.per_step.values():
            model.coarseness_kw += np.abs(kw_per_pu * response.voltage[:, bus].mean(axis=1))
    if feeder.billed:
        model.power[FEEDER] = linear.of(lambda response: response.behind_meter.real)

    def limit(wish: Wish, *excesses: Expression, margin: float = 0.0) -> None:
        clearance = lessons.clearance.get(wish, _CLEARANCE * wish.scale)
        slack = model.slack(wish)
        model.require(*(cp.multiply(solved, excess + clearance) <= slack for excess in excesses))
        if margin := margin * model.snapshot.margin:
            spare = model.slack(model.margin(wish))
            model.require(*(cp.multiply(solved, excess + clearance + margin) <= spare for excess in excesses))

    _limit_voltages(feeder, linear, lessons, limit)
    loadings = linear.point.base.loading
    for branch in _to_watch(feeder.overloaded, range(loadings.shape[1]), loadings, lessons):
        loading = linear.of(lambda response, branch=branch: response.loading[:, branch])  # type: ignore[misc]
        limit(feeder.overloaded(branch), 100 * (loading - feeder.limits.loading), margin=100)
    if feeder.limits.kvar_per_kw is not None:
        kw = model.total(linear.kw) + linear.of(lambda response: response.behind_meter.real)
        kvar = model.total(linear.kvar) + linear.of(lambda response: response.behind_meter.imag)
        direction = np.where(linear.point.demand.real.sum(axis=1) < 0, -1, 1)
        allowed = feeder.limits.kvar_per_kw * cp.multiply(direction, kw)
        # An idle plant has no room for a clearance, so it is a share of what is allowed.
        lessons.clearance.setdefault(feeder.poor_power_factor, 0.0)
        allowed = allowed * (1 - _CLEARANCE - model.snapshot.margin)
        limit(feeder.poor_power_factor, kvar - allowed, -kvar - allowed)
    model.learners.append(lambda ledger: _learn(feeder, model, lessons, ledger))


def _hold_taps_if_in_doubt(feeder: Feeder, model: Model, solved: Array) -> None:
    distrusted = feeder.is_reversed(model.snapshot)
    for wish, steps in (
        (feeder.diverges, ~solved * 1.0),
        (feeder.reversed, np.full(len(solved), distrusted * 1.0)),
    ):
        if steps.any():
            model.concede(wish, steps)
    if distrusted or not solved.all():
        for name, positions in feeder.present_positions(model.snapshot).items():
            model.require(model.setpoints[name]["position"] == positions)


def _limit_voltages(feeder: Feeder, linear: _Linear, lessons: _Lessons, limit: Callable[..., None]) -> None:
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
    for wish, sign, edge in ((feeder.too_low, -1, low), (feeder.too_high, 1, high)):
        for bus in _to_watch(wish, buses, (sign * voltages).max(axis=2), lessons):
            phases = [
                linear.of(lambda response, bus=bus, phase=phase: response.voltage[:, bus, phase])  # type: ignore[misc]
                for phase in range(base.shape[2])
            ]
            limit(wish(bus), *(sign * (voltage - edge) for voltage in phases), margin=high - low)


def _to_watch(
    wish: Callable[[int], Wish], indices: "list[int] | range", stress: Array, lessons: _Lessons
) -> list[int]:
    """Those watched before, and those that are the most stressed in some step."""
    if stress.size and stress.any():
        times_worst = np.bincount(stress.argmax(axis=1))
        worst = [column for column in np.argsort(-times_worst)[:_MOST_NEWLY_WATCHED] if times_worst[column]]
        lessons.watched.update(wish(indices[column]) for column in worst)
    return [index for index in indices if wish(index) in lessons.watched]


def _learn(feeder: Feeder, model: Model, lessons: _Lessons, ledger: Ledger) -> None:
    planned = {slack.wish: slack.variable.value for slack in model.slacks}
    for miss in ledger.misses:
        wish, steps = miss.wish, model.grid.hours_within(miss.start, miss.end) > 0
        if wish.asset != FEEDER:
            continue
        lessons.watched.add(wish)
        if model.guide.round < _ROUGH_ROUNDS:
            continue
        if wish == feeder.diverges:
            lessons.hopeless |= steps
        elif wish in planned and (unforeseen := miss.amount - planned[wish][steps].max()) > 0:
            lessons.clearance[wish] = lessons.clearance.get(wish, _CLEARANCE * wish.scale) + 1.5 * unforeseen
