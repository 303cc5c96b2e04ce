"""Where a route's plan starts from: the work in progress, and which orders and units are alike."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ehms.assets.route.physics import Route
from ehms.assets.route.plant import Job, Order, RouteStage, Unit
from ehms.assets.route.shop import Shop, last_start
from ehms.assets.route.work import Work
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING

Pool = tuple[Unit, ...]
"""Identical units of one stage."""


@dataclass(frozen=True, eq=False)
class OrderClass:
    """Orders that can stand in for each other, up to any unbroken stage."""

    orders: list[Order]
    grouped: bool
    """Whether they pass the last stage in groups, each without a break."""
    ready: int
    """The first step in which they can start their next stage."""
    latest: int
    """The last step in which they can start it without having waited too long."""


class InitialConditions:
    """The route simulated over the horizon with no new job. The plan adds its jobs to that."""

    def __init__(self, route: Route, snapshot: Snapshot) -> None:
        self.route, self.grid, state = route, snapshot.grid, route.state(snapshot)
        self.boundaries = self.grid.starts - route.steps.since_boundary(self.grid)
        self.numbers = {name: unit.number for name, unit in state.units.items()}
        self.open_groups: dict[Unit, Job] = {
            route.units[name]: unit.job
            for name, unit in state.units.items()
            if unit.job and unit.job.begun < len(unit.job.orders)
        }
        """Groups in progress that still wait for orders. How they go on depends on the plan."""
        units = {
            name: unit.model_copy(update={"job": None}) if route.units[name] in self.open_groups else unit
            for name, unit in state.units.items()
        }
        self.setpoints = {
            name: np.full(len(self.grid), float(v)) for name, v in route.safe_setpoints(snapshot).items()
        } | route.pauses(self.grid)
        self.is_open = {unit: unit.calendar.is_open(self.grid) for unit in route.units.values()}
        self._first = max(int(not route.steps.whole(self.grid)[0]), int(snapshot.resting(route.name).sum()))
        turned_down = {
            f"{name}_turn_down": name for name, unit in units.items() if unit.job and unit.turned_down_kw
        }
        for key in turned_down.keys() & self.setpoints.keys():
            unit = units[turned_down[key]]
            self.setpoints[key] = unit.turned_down_kw * (self.grid.starts < unit.turned_down_until)
        result = SimulationResult(snapshot, {})
        self.shop = Shop(
            route.name, route.stages, route.steps, state.model_copy(update={"units": units}), result
        )
        """What happens if nothing more is started."""
        self.shop.simulate(self.setpoints)
        for key in turned_down.keys() & self.setpoints.keys():  # a turn-down ends with its job
            self.setpoints[key][1:] *= (
                result.report.outputs[route.name][f"{turned_down[key]}_remaining"][:-1] > 0
            )
        self.orders = self.shop.orders

    def first_step(self, moment: Instant) -> int:
        """The first step whose boundary is not before a moment."""
        return int(np.searchsorted(self.boundaries, moment - ROUNDING))

    def free_from(self, unit: Unit) -> int:
        """The first step in which a unit can take a new job."""
        state = self.shop.units[unit.name]
        return len(self.grid) if state.job or state.changeover else self.first_step(state.free)

    def first_start(self, pool: Pool) -> int:
        """The first step in which anything can start on a pool. It is whole, and no override holds it."""
        return max(self._first, min(map(self.free_from, pool)))

    @staticmethod
    def _work(order: Order, unit: Unit) -> Work | None:
        return unit.work(order) if unit.name in order.durations else None

    def pools(self, stage: int) -> list[Pool]:
        pools = defaultdict(list)
        for unit in self.route.stages[stage].units:
            works = tuple(self._work(order, unit) for order in self.orders.values())
            # A count cannot tell which unit is set up for what.
            name = unit.name if unit.changeovers else None
            hours = (unit.calendar, unit.pausable)
            pools[name, unit.standby_kw, unit.turn_down_kw, unit.setup, hours, works].append(unit)
        return [tuple(units) for units in pools.values()]

    def order_classes(self) -> list[OrderClass]:
        route, alike = self.route, defaultdict(list)
        for order in self.orders.values():
            if order.ready is not None:
                grouped = order.group is not None and route.stages[-1].unbroken
                stages = route.stages[order.stage : -1 if grouped else None]
                works = tuple(self._work(order, unit) for stage in stages for unit in stage.units)
                latest = self.first_step(last_start(order, route.stages, route.steps))
                timing = (grouped, self.first_step(order.ready), latest)
                alike[timing, order.stage, works, None if grouped else order.due].append(order)
        return [OrderClass(orders, *key[0]) for key, orders in alike.items()]

    def groups(self) -> dict[str, list[Order]]:
        groups = defaultdict(list)
        for order in self.orders.values():
            if order.group is not None and self.route.stages[-1].unbroken:
                groups[order.group].append(order)
        return groups

    def free_units(self, pool: Pool) -> Array:
        """In each step, how many of a pool's units are free of earlier work."""
        return np.searchsorted(sorted(map(self.free_from, pool)), np.arange(len(self.grid)), "right") * 1.0

    def longest_wait(self, stage: RouteStage) -> int:
        """The most steps that an order may wait after a stage and its transfer."""
        if stage.longest_wait is None:
            return len(self.grid)
        return int((stage.longest_wait - stage.transfer + ROUNDING) // self.route.steps.seconds)
