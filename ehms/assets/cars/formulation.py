"""A fleet of cars. Identical visits form a group g, whose variables stand for each of its n_g cars.

    balance           level_g[t] = level_g[t−1] + h[t] · (charge_g[t] · η_in − discharge_g[t] / η_out)
    min               level_g ≥ min − below_min_g
    min.total         Σ n_g · below_min_g ≤ 0        soft
    power             charge_g ≤ its rating · (1 − feeding)
    discharge_power   discharge_g ≤ its rating · feeding

The fleet draws Σ n_g · (charge_g − discharge_g), and costs wear_cost · Σ h[t] · n_g · discharge_g[t].
`_departures` has the rows for the charge that cars leave with, `_directions` those for `feeding`, and
`_least_power` and `_topping_up` those for a charger's least power.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.cars.physics import Fleet
from ehms.assets.cars.visits import Visits
from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.linearisation import Mode
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.matrices import delayed, sums
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array, held

# Cars that come and go together are put into at most this many classes, by the charge that they need.
# A class shares its direction, which keeps the binaries few in a large fleet.
_MOST_CLASSES = 5
# Like cars with a least power must be able to take turns, so a fleet is split into about this many groups.
_MOST_TURNS = 32
# The margin on the charge at departure covers the error of this many hours at full power.
_MARGIN_HOURS = 0.25


@dataclass(frozen=True, eq=False)
class _Groups:
    """Groups of visits, laid end to end: one entry for each group and each step in which it is present."""

    of_visit: Array
    leader: Array
    """For each group, one visit that stands for all."""
    count: Array
    opens: Array
    """Each group's first entry; one more marks the end."""
    group: Array
    step: Array
    """Each entry's group and step."""

    @classmethod
    def of(cls, visits: Visits, keys: list[Array]) -> "_Groups":
        """Group the visits that have the same steps and agree in all `keys`."""
        table = np.column_stack([visits.first, visits.after, *keys])
        _, leader, of_visit, count = np.unique(
            table, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        lengths = (visits.after - visits.first)[leader]
        opens, group = np.append(0, np.cumsum(lengths)), np.repeat(np.arange(len(leader)), lengths)
        step = np.arange(len(group)) - opens[group] + visits.first[leader][group]
        return cls(of_visit.ravel(), leader, count, opens, group, step)

    @property
    def begins(self) -> Array:
        return np.asarray(np.arange(len(self.group)) == self.opens[self.group])

    @property
    def previous(self) -> Any:
        return sp.diags_array(~self.begins * 1.0, format="csr") @ delayed(len(self.group), 1)

    @property
    def totals(self) -> Any:
        return sums(self.opens[:-1], self.opens[1:], len(self.group))


@formulate.register
def formulate_fleet(fleet: Fleet, model: Model) -> None:
    visits, cells, steps = fleet.visits(model.snapshot), fleet.cells, len(model.grid)
    keys = [visits.departure, visits.direction, visits.switches, visits.due.round(9), visits.level.round(9)]
    groups = _Groups.of(visits, keys)
    # An LP relaxation does not feel a least power, so it needs neither the binaries nor the smaller groups.
    if has_least := fleet.charger.has_least_power and model.linearisation.mode is not Mode.BOUND:
        groups = _Groups.of(visits, [*keys, _turns(groups)])
    first, hours = visits.level[groups.leader], model.grid.hours[groups.step]
    if not len(groups.group):
        _departures(fleet, model, visits, groups, first)
        model.loads.headroom[fleet.name] = np.zeros(steps)
        model.decoding.decoders.append(lambda: {fleet.name: dict.fromkeys(fleet.keys, np.zeros(steps))})
        return
    working = ~model.snapshot.resting(fleet.name)[groups.step]
    charge = model.variable("charge", 0, cells.charge_kw * working, steps=groups.step)
    discharge = model.variable("discharge", 0, cells.discharge_kw * working, steps=groups.step)
    ceiling = np.maximum(cells.highest, first)[groups.group]
    level = model.variable("level", 0, ceiling, steps=groups.step)
    gain = cp.multiply(hours, cells.charge_efficiency * charge - discharge / cells.discharge_efficiency)
    before = groups.previous @ level + groups.begins * first[groups.group]
    model.require("balance", level == before + gain, steps=groups.step)
    entries = np.arange(len(groups.group))
    in_step = sp.csr_array((groups.count[groups.group], (groups.step, entries)), shape=(steps, len(entries)))
    if cells.lowest:
        below_min = model.variable("below_min", steps=groups.step)
        model.require("min", level >= cells.lowest - below_min, steps=groups.step)
        model.require("min.total", in_step @ below_min <= model.slack(fleet.below_minimum))
    if cells.discharge_kw:
        feeding = _directions(fleet, model, visits, groups, discharge - charge)
        model.require("power", charge <= cells.charge_kw * (1 - feeding), steps=groups.step)
        model.require("discharge_power", discharge <= cells.discharge_kw * feeding, steps=groups.step)
    powers = {1: lambda: charge.value, -1: lambda: discharge.value}
    if has_least and fleet.charger.least_kw:
        above_mean = _topping_up(fleet, model, visits, groups, level, ceiling)
        powers[1] = _least_power(fleet, model, visits, groups, charge, 1, above_mean)
        model.loads.above_mean[fleet.name] = in_step @ above_mean
    if has_least and fleet.charger.least_discharge_kw:
        powers[-1] = _least_power(fleet, model, visits, groups, discharge, -1)
    if cells.wear_cost:
        model.add_cost(cells.wear_cost * model.grid.hours @ (in_step @ discharge))
    _departures(fleet, model, visits, groups, first + groups.totals @ gain)
    model.loads.power[fleet.name] = in_step @ (charge - discharge)
    model.loads.discharge[fleet.name] = in_step @ discharge
    model.loads.headroom[fleet.name] = in_step @ charge

    def decode() -> Setpoints:
        by_group, by_car = np.zeros((len(groups.leader), steps)), np.zeros((len(fleet.cars), steps))
        by_group[groups.group, groups.step] = powers[1]() - powers[-1]()
        np.add.at(by_car, visits.car, by_group[groups.of_visit])
        return {fleet.name: dict(zip(fleet.keys, by_car, strict=True))}

    model.decoding.decoders.append(decode)


def _turns(groups: _Groups) -> Array:
    """For each visit, the part of its group that it is in. In a small fleet each is on its own."""
    turns = np.zeros(len(groups.of_visit))
    size = np.ceil(len(turns) / _MOST_TURNS)
    for group, count in enumerate(groups.count):
        turns[groups.of_visit == group] = np.arange(count) // size
    return turns


def _least_power(
    fleet: Fleet, model: Model, visits: Visits, groups: _Groups, kw: Variable, sign: int, above_mean: Any = 0
) -> Callable[[], Array]:
    """Under `charging.` and `discharging.`. Returns a function that reads the setpoints off a solution.

    most    kw_g ≤ its rating · on_g
    least   kw_g + above_mean_g ≥ its least power · on_g
    """
    cells, charger = fleet.cells, fleet.charger
    least = charger.least_kw if sign > 0 else charger.least_discharge_kw
    # The binaries span all steps, so that the search can gather a car's steps of equal price into one run.
    present = visits.present(len(model.grid))[groups.leader]
    with model.prefixed("charging" if sign > 0 else "discharging"):
        state = model.variable(
            "on", 0, present.ravel(), steps=np.indices(present.shape)[1].ravel(), integer=True
        )
        on = state[np.flatnonzero(present)]
        model.require(
            "most", kw <= (cells.charge_kw if sign > 0 else cells.discharge_kw) * on, steps=groups.step
        )
        model.require("least", kw + above_mean >= least * on, steps=groups.step)
    model.approximation.restricted |= bool((groups.count > 1).any())

    def was_on(setpoints: Setpoints) -> Array:
        sent = np.array([setpoints[fleet.name][fleet.keys[car]] for car in visits.car[groups.leader]])
        return np.where(np.isnan(sent) & present, np.nan, present & (sign * sent > least / 2)).ravel()

    model.decoding.hints.append((state, was_on))
    model.decoding.states.setdefault(fleet.name, []).append(state)
    return lambda: np.maximum(kw.value, least) * on.value * (kw.value > RELATIVE_TOLERANCE * least)


def _topping_up(
    fleet: Fleet, model: Model, visits: Visits, groups: _Groups, level: Variable, ceiling: Array
) -> Any:
    """For each entry, the kW by which its mean lies below the least power, because the car gets full.

    top_up.power   above_mean_g ≤ the least power · full_g
    top_up.level   level_g ≥ its highest level · full_g
    """
    entries = np.flatnonzero(fleet.tops_up(visits, model.grid.hours)[groups.leader][groups.group])
    if not len(entries):
        return np.zeros(len(groups.group))
    steps = groups.step[entries]
    with model.prefixed("top_up"):
        above_mean = model.variable("above_mean", 0, fleet.charger.least_kw, steps=steps)
        full = model.variable("full", 0, 1, steps=steps, integer=True)
        model.require("power", above_mean <= fleet.charger.least_kw * full, steps=steps)
        model.require("level", level[entries] >= cp.multiply(ceiling[entries], full), steps=steps)
    return sp.eye_array(len(groups.group), format="csc")[:, entries] @ above_mean


def _departures(fleet: Fleet, model: Model, visits: Visits, groups: _Groups, last: Any) -> None:
    """`last` is each group's level when it leaves or the plan ends. For each time of departure N:

    leaves_with_N         lacking_g ≥ the level due − last_g
    leaves_with_N.total   Σ n_g · lacking_g ≤ 0     soft

    The same pair under `.margin` asks for a little more. For a departure beyond the horizon there is only the
    pair under `.pace`, which asks for the share of the charge that the time passed by then stands for.
    """
    grid, cells, leader = model.grid, fleet.cells, groups.leader
    due, departure, arrival = visits.due[leader], visits.departure[leader], visits.arrival[leader]

    def require(rule: str, chosen: Array, least: Array, constraint: SoftConstraint) -> None:
        slack = model.slack_once(constraint)
        lacking = model.variable(f"{rule}.lacking", size=int(chosen.sum()))
        model.require(rule, lacking >= least[chosen] - last[chosen], steps=np.full(lacking.size, np.nan))
        model.require(f"{rule}.total", groups.count[chosen] @ lacking <= slack)

    for index, moment in enumerate(np.unique(departure).tolist()):
        rule, leaving, constraint = f"leaves_with_{index}", departure == moment, fleet.short(moment)
        if moment <= grid.end:
            require(rule, leaving, due, constraint)
            if margin := model.snapshot.margin * cells.charge_kw * _MARGIN_HOURS:
                require(f"{rule}.margin", leaving, np.minimum(due + margin, cells.highest), constraint.margin)
        else:
            # Keep pace with a departure beyond the horizon, or each plan would drain these cars at its end.
            first, share = visits.level[leader], (grid.end - arrival) / np.maximum(moment - arrival, 1)
            require(f"{rule}.pace", leaving, first + (due - first) * share, constraint.pace)


def _classes(visits: Visits) -> _Groups:
    """The visits that share a direction: those that come and go together and need a similar charge."""
    need = (visits.due - visits.level).round(9)
    together = _Groups.of(visits, [visits.direction, visits.switches]).of_visit
    by_need = np.zeros(len(visits))
    for party in np.unique(together):
        needs, rank = np.unique(need[together == party], return_inverse=True)
        by_need[together == party] = rank * _MOST_CLASSES // max(len(needs), _MOST_CLASSES)
    return _Groups.of(visits, [visits.direction, visits.switches, by_need])


def _directions(fleet: Fleet, model: Model, visits: Visits, groups: _Groups, given: Any) -> Any:
    """For each entry of the groups, whether it feeds back. Each class of visits has one binary `feeding`.

    switched.up, .down   ± (feeding[t] − feeding[t−1]) ≤ switched[t]     once the class has a direction
    switches             Σ switched[t] ≤ the switches that the visit has left
    net                  net = Σ (discharge_g − charge_g)     over the class; the search rounds by its sign
    """
    classes = _classes(visits)
    model.approximation.restricted |= bool((classes.count > 1).any())
    feeding = model.variable("feeding", 0, 1, steps=classes.step, integer=True)
    if fleet.switches is not None:
        direction = visits.direction[classes.leader][classes.group]
        change = feeding - classes.previous @ feeding - classes.begins * (direction < 0)
        counted = (~classes.begins | (direction != 0)) * 1.0
        switched = model.variable("switched", 0, 1, steps=classes.step)
        model.require("switched.up", cp.multiply(counted, change) <= switched, steps=classes.step)
        model.require("switched.down", cp.multiply(-counted, change) <= switched, steps=classes.step)
        left = np.maximum(fleet.switches - visits.switches[classes.leader], 0)
        model.require("switches", classes.totals @ switched <= left, steps=np.full(len(left), np.nan))
    model.decoding.hints.append((feeding, partial(_was_feeding, fleet, visits, classes)))
    class_of_entry = classes.of_visit[groups.leader][groups.group]
    entry = classes.opens[class_of_entry] + groups.step - visits.first[classes.leader][class_of_entry]
    by_class = sp.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))))
    net = model.variable("net", -np.inf, steps=classes.step)
    model.require("net", net == by_class @ given, steps=classes.step)
    model.milp.indicators.append((feeding, net))
    return feeding[entry]


def _was_feeding(fleet: Fleet, visits: Visits, classes: _Groups, setpoints: Setpoints) -> Array:
    """For a warm start: whether each entry of the classes feeds back in another plan."""
    kw = np.array([setpoints[fleet.name][fleet.keys[car]] for car in visits.car])
    by_class = np.zeros((len(classes.leader), kw.shape[1]))
    np.add.at(by_class, classes.of_visit, np.where(visits.present(kw.shape[1]), kw, 0))
    signs = np.where(np.abs(by_class) > 1e-6, np.sign(by_class), np.nan)
    # An idle step goes with the direction before it, or at the start with the one after it.
    coming = held(signs[:, ::-1], np.ones(len(signs)))[:, -1]
    known = visits.direction[classes.leader]
    fed = held(signs, np.where(known != 0, known, coming)) < 0
    return np.where(np.isnan(by_class), np.nan, fed)[classes.group, classes.step]
