"""Between a route's setpoints, which name an order for each unit, and its model, which only counts."""

import numpy as np

from ehms.assets.route.initial import InitialConditions, OrderClass, Pool
from ehms.assets.route.jobs import Jobs, Starts
from ehms.domain.snapshot import Setpoints
from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.grid import Array


def started_in(earlier: Setpoints, initial: InitialConditions, pool: Pool, numbers: list[int]) -> Array:
    """How many of these orders another plan has started on a pool, by each step."""
    so_far = np.zeros(len(initial.grid))
    for unit in pool:
        sent = earlier.get(initial.route.name, {}).get(unit.name, so_far + np.nan)
        is_new = np.diff(sent, prepend=initial.numbers[unit.name]).astype(bool)
        so_far = so_far + np.cumsum(is_new & np.isin(sent, numbers))
        so_far[np.isnan(sent)] = np.nan
    return so_far


def setpoints_of(jobs: Jobs, model: Model) -> Setpoints:
    """Gives each job of the solution to the unit of its pool that has been free longest."""
    route, initial = jobs.route, jobs.initial
    setpoints = {name: values.copy() for name, values in initial.setpoints.items()}
    free = {unit: initial.free_from(unit) for unit in route.units.values()}
    free.update({unit: frees[int(ending.value.argmax())] for unit, ending, frees in jobs.endings})
    products = {pool: set_up.product for pool, set_up in jobs.set_ups.items()}
    events = [event for order_class in jobs.stage_starts for event in _named(jobs, model, order_class)]
    events += [(step, s, number) for number, s in jobs.group_starts for step in _events(model, s.so_far)]
    for step, starts, number in sorted(events, key=lambda event: event[0]):
        unit = min(starts.pool, key=free.__getitem__)
        setpoints[unit.name][step:] = number
        free[unit] = starts.operation.end(step) + starts.operation.setup
        product = starts.operation.product
        if product and product != products[starts.pool]:
            changeover = jobs.set_ups[starts.pool].changeovers[products[starts.pool], product]
            begins = changeover.starts[changeover.latest(step)]
            setpoints[f"{unit.name}_product"][begins:] = unit.products.index(product)
            products[starts.pool] = product
    return {route.name: setpoints}


def _events(model: Model, so_far: Expression) -> list[int]:
    """The step of each start in the solution."""
    counts = np.diff(np.round(model.value(so_far)), prepend=0).astype(int)
    return [int(step) for step in np.repeat(np.arange(len(model.grid)), counts)]


def _named(jobs: Jobs, model: Model, order_class: OrderClass) -> list[tuple[int, Starts, int]]:
    """Each start in a class of orders, with its step and the order that it is for."""
    paths: list[tuple[int, list[tuple[int, Starts]]]] = [(0, []) for _ in order_class.orders]
    for options in jobs.stage_starts[order_class]:
        events = sorted(((step, s) for s in options for step in _events(model, s.so_far)), key=lambda e: e[0])
        moved = zip(events, paths, strict=False)
        paths = [(s.operation.end(step), [*path, (step, s)]) for (step, s), (_, path) in moved]
        paths.sort(key=lambda path: path[0])
    numbers = [order.number for order in order_class.orders]
    if order_class.grouped:
        needed = {n: _events(model, model.total(jobs.taken[n])) for n in numbers}
        numbers = sorted((n for n in numbers if needed[n]), key=needed.__getitem__)
    return [(*event, number) for number, (_, path) in zip(numbers, paths, strict=False) for event in path]
