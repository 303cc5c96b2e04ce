"""Cars that are the same in all that matters share their variables, and like ones their direction."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.cars.physics import Fleet
from ehms.assets.cars.visits import Visits
from ehms.domain.snapshot import Setpoints
from ehms.milp.matrices import delayed, sums
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array, held

# Among cars that come and go together, at most this many sorts of charge change direction on their own.
_SORTS = 5
_MARGIN_HOURS = 0.25


@dataclass(frozen=True, eq=False)
class _Groups:
    """Visits that are alike, laid end to end: one entry for each group and step that it is there for."""

    of_visit: Array
    leader: Array
    count: Array
    opens: Array
    """Each group's first entry; one more marks the end."""
    group: Array
    step: Array

    @classmethod
    def of(cls, visits: Visits, keys: list[Array]) -> "_Groups":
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
    own = [visits.departure, visits.direction, visits.switches, visits.due.round(9), visits.level.round(9)]
    groups = _Groups.of(visits, own)
    first, hours = visits.level[groups.leader], model.grid.hours[groups.step]
    if not len(groups.group):
        _dues(fleet, model, visits, groups, first)
        model.decoding.decoders.append(lambda: {fleet.name: dict.fromkeys(fleet.keys, np.zeros(steps))})
        return
    working = ~model.snapshot.resting(fleet.name)[groups.step]
    charge = model.variable(0, cells.charge_kw * working, steps=groups.step)
    discharge = model.variable(0, cells.discharge_kw * working, steps=groups.step)
    level = model.variable(0, np.maximum(cells.highest, first)[groups.group], steps=groups.step)
    gain = cp.multiply(hours, cells.charge_efficiency * charge - discharge / cells.discharge_efficiency)
    model.require(level == groups.previous @ level + groups.begins * first[groups.group] + gain)
    entries = np.arange(len(groups.group))
    in_step = sp.csr_array((groups.count[groups.group], (groups.step, entries)), shape=(steps, len(entries)))
    if cells.lowest:
        lacking = model.variable(steps=groups.step)
        model.require(level >= cells.lowest - lacking, in_step @ lacking <= model.slack(fleet.below_minimum))
    if cells.discharge_kw:
        feeding = _directions(fleet, model, visits, groups, discharge - charge)
        model.require(charge <= cells.charge_kw * (1 - feeding), discharge <= cells.discharge_kw * feeding)
    if cells.wear_cost:
        model.add_cost(cells.wear_cost * model.grid.hours @ (in_step @ discharge))
    _dues(fleet, model, visits, groups, first + groups.totals @ gain)
    model.loads.power[fleet.name] = in_step @ (charge - discharge)

    def decode() -> Setpoints:
        by_group, by_car = np.zeros((len(groups.leader), steps)), np.zeros((len(fleet.cars), steps))
        by_group[groups.group, groups.step] = charge.value - discharge.value
        np.add.at(by_car, visits.car, by_group[groups.of_visit])
        return {fleet.name: dict(zip(fleet.keys, by_car, strict=True))}

    model.decoding.decoders.append(decode)


def _dues(fleet: Fleet, model: Model, visits: Visits, groups: _Groups, last: Any) -> None:
    """`last` is each group's level when it leaves or the plan ends."""
    grid, cells, leader = model.grid, fleet.cells, groups.leader
    due, departure, arrival = visits.due[leader], visits.departure[leader], visits.arrival[leader]

    def require(chosen: Array, least: Array, slack: Variable) -> None:
        lacking = model.variable(size=int(chosen.sum()))
        model.require(lacking >= least[chosen] - last[chosen], groups.count[chosen] @ lacking <= slack)

    for moment in np.unique(departure).tolist():
        leaving, constraint = departure == moment, fleet.short(moment)
        if moment <= grid.end:
            require(leaving, due, model.slack_once(constraint))
            if margin := model.snapshot.margin * cells.charge_kw * _MARGIN_HOURS:
                require(
                    leaving,
                    np.minimum(due + margin, cells.highest),
                    model.slack_once(constraint.margin),
                )
        else:
            # Keep pace with a departure beyond the horizon, or each plan would drain these cars at its end.
            first, share = visits.level[leader], (grid.end - arrival) / np.maximum(moment - arrival, 1)
            require(leaving, first + (due - first) * share, model.slack_once(constraint.pace))


def _directions(fleet: Fleet, model: Model, visits: Visits, groups: _Groups, given: Any) -> Any:
    """For each entry of the groups, whether it feeds back."""
    need = (visits.due - visits.level).round(9)
    together = _Groups.of(visits, [visits.direction, visits.switches]).of_visit
    sort = np.zeros(len(visits))
    for party in np.unique(together):
        needs, rank = np.unique(need[together == party], return_inverse=True)
        sort[together == party] = rank * _SORTS // max(len(needs), _SORTS)
    like = _Groups.of(visits, [visits.direction, visits.switches, sort])
    model.approximation.restricted |= bool((like.count > 1).any())
    feeding = model.variable(0, 1, steps=like.step, integer=True)
    if fleet.switches is not None:
        direction = visits.direction[like.leader][like.group]
        change = feeding - like.previous @ feeding - like.begins * (direction < 0)
        counted = (~like.begins | (direction != 0)) * 1.0
        turns = model.variable(0, 1, steps=like.step)
        model.require(
            cp.multiply(counted, change) <= turns,
            cp.multiply(-counted, change) <= turns,
            like.totals @ turns <= np.maximum(fleet.switches - visits.switches[like.leader], 0),
        )

    def hint(setpoints: Setpoints) -> Array:
        kw = np.array([setpoints[fleet.name][fleet.keys[car]] for car in visits.car])
        by_like = np.zeros((len(like.leader), kw.shape[1]))
        np.add.at(by_like, like.of_visit, np.where(visits.present(kw.shape[1]), kw, 0))
        signs = np.where(np.abs(by_like) > 1e-6, np.sign(by_like), np.nan)
        # An idle step goes with the direction before it, or at the start with the one after it.
        coming = held(signs[:, ::-1], np.ones(len(signs)))[:, -1]
        known = visits.direction[like.leader]
        fed = held(signs, np.where(known != 0, known, coming)) < 0
        return np.where(np.isnan(by_like), np.nan, fed)[like.group, like.step]

    model.decoding.hints.append((feeding, hint))
    own = like.of_visit[groups.leader][groups.group]
    entry = like.opens[own] + groups.step - visits.first[like.leader][own]
    by_like = sp.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))))
    net = model.variable(-np.inf, steps=like.step)
    model.require(net == by_like @ given)
    model.milp.indicators.append((feeding, net))
    return feeding[entry]
