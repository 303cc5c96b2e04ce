"""A fleet of cars. Identical visits form a group g, whose variables stand for each of its n_g cars.

    balance           level_g[t] = level_g[t−1] + h[t] · (charge_g[t] · η_in − discharge_g[t] / η_out)
    min               level_g ≥ min − below_min_g
    min.total         Σ n_g · below_min_g ≤ 0        soft
    power             charge_g ≤ its rating · (1 − feeding)
    discharge_power   discharge_g ≤ its rating · feeding

The fleet draws Σ n_g · (charge_g − discharge_g), and costs wear_cost · Σ h[t] · n_g · discharge_g[t].
`_departures` has the rows for the charge that cars leave with, and `_directions` those for `feeding`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.cars.physics import Fleet
from ehms.assets.cars.visits import Visits
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.matrices import delayed, sums
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array, held

# Cars that come and go together are put into at most this many classes, by the charge that they need.
# A class shares its direction, which keeps the binaries few in a large fleet.
_MOST_CLASSES = 5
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
    first, hours = visits.level[groups.leader], model.grid.hours[groups.step]
    if not len(groups.group):
        _departures(fleet, model, visits, groups, first)
        model.decoding.decoders.append(lambda: {fleet.name: dict.fromkeys(fleet.keys, np.zeros(steps))})
        return
    working = ~model.snapshot.resting(fleet.name)[groups.step]
    charge = model.variable("charge", 0, cells.charge_kw * working, steps=groups.step)
    discharge = model.variable("discharge", 0, cells.discharge_kw * working, steps=groups.step)
    level = model.variable("level", 0, np.maximum(cells.highest, first)[groups.group], steps=groups.step)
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
    if cells.wear_cost:
        model.add_cost(cells.wear_cost * model.grid.hours @ (in_step @ discharge))
    _departures(fleet, model, visits, groups, first + groups.totals @ gain)
    model.loads.power[fleet.name] = in_step @ (charge - discharge)
    model.loads.discharge[fleet.name] = in_step @ discharge

    def decode() -> Setpoints:
        by_group, by_car = np.zeros((len(groups.leader), steps)), np.zeros((len(fleet.cars), steps))
        by_group[groups.group, groups.step] = charge.value - discharge.value
        np.add.at(by_car, visits.car, by_group[groups.of_visit])
        return {fleet.name: dict(zip(fleet.keys, by_car, strict=True))}

    model.decoding.decoders.append(decode)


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
