"""Proposes a first solution of a route's model, by list scheduling."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ehms.assets.crew.physics import Crew
from ehms.assets.route.jobs import Jobs
from ehms.assets.route.list_scheduling import Lot, Operation, Passage, Stock, list_schedule
from ehms.assets.store.physics import Store
from ehms.domain.snapshot import Snapshot
from ehms.milp.model import Variable
from ehms.plugin.capabilities import KeepsHours
from ehms.plugin.model import Model
from ehms.series.grid import Array


def proposal(jobs: Jobs, model: Model) -> list[tuple[Variable, Array]]:
    meter = model.meter
    running_kw = jobs.initial.shop.kwh / model.grid.hours
    spare_kw = (meter.cap_kw - meter.least_kw) / meter.per_kw - running_kw
    # Whatever else can run may do so at the same time.
    others_kw = meter.grid_range[1] / meter.per_kw - jobs.route.power_range(model.snapshot)[1]
    free_kw = meter.paid_kw / meter.per_kw - others_kw - running_kw if meter.paid_kw < np.inf else None
    units, started = {starts.pool: jobs.initial.free_units(starts.pool) for starts in jobs}, defaultdict(list)
    stocks = dict(_stocks(jobs, model.snapshot))
    for operation, step in list_schedule(_needed_lots(jobs), units, spare_kw, free_kw, stocks, jobs.set_ups):
        started[operation].append(step)
    return [
        (starts.counts, np.searchsorted(sorted(started[way]), way.starts, "right"))
        for starts in jobs
        for way in [starts.operation]
    ]


def _stocks(jobs: Jobs, snapshot: Snapshot) -> Iterator[tuple[str, Stock]]:
    """The crews, and the stores that the route only takes from or only fills.

    Whatever else fills or empties those stores is taken to do so as fast as it can.
    """
    route, grid, flows = jobs.route, snapshot.grid, jobs.initial.shop.result.flows
    for name in route.most_taken.keys() ^ route.most_made.keys():
        holder, is_taken, gains = route.assets[name], name in route.most_taken, np.zeros(2 * len(grid) + 1)
        if isinstance(holder, Crew):
            gains[1::2] = holder.people(snapshot) - flows.taken.get(name, 0)
            yield name, Stock(0.0, 0.0, gains)
        elif isinstance(holder, Store) and not holder.unlimited:
            for other in route.assets.values():
                if rate := (other.most_made if is_taken else other.most_taken).get(name):
                    gains[1::2] += rate * (
                        other.working_hours(grid) if isinstance(other, KeepsHours) else grid.hours
                    )
            level, lowest, demand = holder.level(snapshot), holder.band[0] or 0.0, holder.demand(snapshot)
            if is_taken:
                gains[1::2] -= (demand + flows.taken.get(name, 0)) * grid.hours
                yield name, Stock(level - lowest, max(holder.highest, level) - lowest, gains)
            elif np.isfinite(holder.highest) and not holder.vents:
                gains[1::2] += (demand - flows.made.get(name, 0)) * grid.hours
                gains[:-1:2] -= flows.added.get(name, 0)
                yield name, Stock(holder.highest - level, holder.highest - min(lowest, level), gains)


def _needed_lots(jobs: Jobs) -> list[Lot]:
    """The orders and groups, without the longest of those that can be left to later plans."""
    initial, steps, passages = jobs.initial, jobs.route.steps, dict[int, list[Passage]]()
    lots: list[tuple[tuple[int, ...], dict[Operation, Sequence[int]]]] = []
    for order_class, passed in jobs.stage_starts.items():
        stages = jobs.route.stages[order_class.orders[0].stage :]
        way = [
            Passage([s.operation for s in options], steps.count(stage.transfer), initial.longest_wait(stage))
            for options, stage in zip(passed, stages, strict=False)
        ]
        passages |= {order.number: way for order in order_class.orders}
        lots += [((order.number,), {}) for order in order_class.orders if not order_class.grouped]
    found, grid = [], initial.grid
    for numbers, unbroken in [*lots, *jobs.group_ways.items()]:
        orders = [initial.orders[number] for number in numbers]
        due = min(order.due or grid.end for order in orders)
        step = len(grid) - 1 + min(round((steps.floor(due) - grid.end) / steps.seconds), 0)
        found.append((due, Lot([passages[n] for n in numbers], step, any(o.stage for o in orders), unbroken)))
    may_wait, needed = Counter(jobs.may_wait), []
    for due, lot in sorted(found, key=lambda entry: (entry[0], -sum(entry[1].work))):
        if may_wait[due] >= len(lot.orders) and not lot.is_waiting:
            may_wait[due] -= len(lot.orders)
        else:
            needed.append(lot)
    return needed
