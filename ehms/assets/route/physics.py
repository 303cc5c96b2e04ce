from collections.abc import Mapping
from typing import Any

import numpy as np

from ehms.assets.route.backlog import Backlog
from ehms.assets.route.orders import OrdersNotice, make_order
from ehms.assets.route.plant import Order, RouteStage, RouteState, UnitState
from ehms.assets.route.shop import Shop, overdue
from ehms.domain.checks import POWER_TOLERANCE_KW, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    CanTurnDown,
    CapsPower,
    Electrical,
    Stateful,
    TakesMessages,
    WorksInLots,
)
from ehms.series.clock import MINUTE, Instant
from ehms.series.grid import Array, held
from ehms.series.steps import Steps
from ehms.spec.base import at

# This many finished orders are remembered, so that one which is sent again is not made twice.
_REMEMBERED = 2000


class Route(Electrical, Stateful[RouteState], WorksInLots, CanTurnDown, TakesMessages, Audited):
    counts_steps = True
    kind = "route"
    stage = Stage.MACHINES

    def __init__(
        self, name: str, stages: tuple[RouteStage, ...], orders: list[Order], steps: Steps, horizon: float
    ) -> None:
        super().__init__(name)
        self.stages, self.listed, self.steps, self.horizon = stages, orders, steps, horizon
        self.units = {unit.name: unit for stage in stages for unit in stage.units}
        self.caps: list[CapsPower] = []
        self.topics = {f"orders/{name}": OrdersNotice}
        for unit in self.units.values():
            self.setpoints[unit.name] = Signal(
                "its latest order; another number starts the next", kind="integer"
            )
            self.signals[unit.name] = Signal("the order that it last started", kind="integer", required=True)
            self.signals[f"{unit.name}_remaining"] = Signal(
                "the work left at full power", "min", required=True
            )
            if unit.turn_down_kw:
                self.setpoints[f"{unit.name}_turn_down"] = Signal("how far to cut its power", "kW")
        self.signals["power"] = Signal("the power of all units, recorded only", "kW")

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.caps = [asset for asset in assets.values() if isinstance(asset, CapsPower)]

    @property
    def task_units(self) -> list[str]:
        return list(self.units)

    def has_unfinished_work(self, snapshot: Snapshot) -> bool:
        state = self.state(snapshot)
        is_working = any(unit.job for unit in state.units.values())
        return is_working or any(order.stage for order in state.orders.values())

    def _dated(self, order: Order, now: Instant) -> Order:
        if order.due:
            return order
        release = order.ready or 0
        due = self.steps.floor(max(now, release)) + self.horizon
        return order.model_copy(update={"due": due, "due_assumed": release <= now})

    def initial_state(self) -> RouteState:
        return RouteState()

    def state(self, snapshot: Snapshot) -> RouteState:
        """The stored state, plus the site file's new orders, less what an edit of the file has made void."""
        state = super().state(snapshot)
        units = {name: state.units.get(name, UnitState()) for name in self.units}
        on_units = {n for unit in units.values() if unit.job for n in unit.job.orders}
        orders = {
            number: order
            for number, order in state.orders.items()
            if order.stage < len(self.stages) and (order.ready is not None or number in on_units)
        }
        for order in self.listed:
            if order.number not in orders and order.number not in state.finished:
                orders[order.number] = self._dated(order, snapshot.grid.start)
        return RouteState(orders=orders, units=units, finished=state.finished)

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        return 0.0, sum(unit.kw for unit in self.units.values())

    def shop(self, result: SimulationResult) -> Shop:
        return Shop(self.name, self.stages, self.steps, self.state(result.snapshot), result)

    def backlog(self, snapshot: Snapshot) -> Backlog:
        return Backlog(self.name, self.stages, self.steps, self.state(snapshot), self.caps)

    def simulate(self, result: SimulationResult) -> None:
        shop = self.shop(result)
        shop.simulate(result.setpoints[self.name])
        if not result.snapshot.open_ended:
            for constraint, hours, due in self.backlog(result.snapshot).foreseen_delays(result.grid):
                result.checks.shortfall_once(constraint, hours, (due, due))
        result.leave(self.name, self._trimmed(shop.state()))

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        """An order is late from the end of the step in which it was due until its last task ends."""
        grid, last_units = result.grid, {unit.name for unit in self.stages[-1].units}
        ends = {
            task.name: task.end
            for task in result.report.tasks
            if task.asset == self.name and task.unit in last_units
        }
        for order in self.state(result.snapshot).orders.values():
            if order.due:
                end = ends.get(f"order {order.number}") or np.inf
                is_late = (grid.ends >= order.due) & (grid.ends < end - self.steps.seconds / 1000)
                checks.shortfall(overdue(self.name, order.due, self.steps), is_late * 1.0)

    def _trimmed(self, state: RouteState) -> RouteState:
        listed = {order.number for order in self.listed}
        recent = set(state.finished[-_REMEMBERED:])
        return state.model_copy(update={"finished": tuple(n for n in state.finished if n in listed | recent)})

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """Finish each job at full power, and start no other."""
        numbers = {name: unit.number for name, unit in self.state(snapshot).units.items()}
        return {**dict.fromkeys(self.setpoints, 0.0), **numbers}

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        return {name: unit.number for name, unit in self.state(snapshot).units.items()}

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        actual = {name: np.full(len(snapshot.grid), commanded.get(name, 0.0)) for name in self.setpoints}
        return actual | {n: held(measured[n], unit.number) for n, unit in self.state(snapshot).units.items()}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> RouteState:
        state, now = self.state(snapshot), snapshot.grid.start
        units, orders = dict(state.units), dict(state.orders)
        for name, unit in state.units.items():
            left, job = news.get(f"{name}_remaining", np.nan) * MINUTE, unit.job
            if job is None and left > snapshot.lateness:  # work that ehms does not know, or took for done
                units[name] = unit.model_copy(update={"free": now + left + self.units[name].setup})
                order = orders.get(unit.number)
                if order and order.stage == self.units[name].stage + 1 and order.ready:
                    orders[unit.number] = order.model_copy(update={"ready": self._ready(name, now + left)})
            elif job and now - job.started > snapshot.lateness:  # sooner, a reading may be of the last job
                total = sum(state.orders[number].durations[name] for number in job.orders)
                if abs(total - job.progress - left) > snapshot.lateness or left == 0:
                    units[name] = unit.model_copy(
                        update={"job": job.model_copy(update={"progress": total - left})}
                    )
        return state.model_copy(update={"units": units, "orders": orders})

    def _ready(self, unit: str, finish: Instant) -> Instant:
        transfer = self.steps.count(self.stages[self.units[unit].stage].transfer)
        return self.steps.ceil(finish) + self.steps.seconds * transfer

    def notified(self, snapshot: Snapshot, notice: Any) -> RouteState:
        state = self.state(snapshot)
        orders, finished = dict(state.orders), state.finished
        begun = {n for n, order in orders.items() if order.stage or order.ready is None}
        begun |= {number for unit in state.units.values() if unit.job for number in unit.job.orders}
        for number in notice.cancel:
            if number in begun:
                raise InputError(f"order {number} has begun, and can no longer be cancelled")
            finished += (number,) * (orders.pop(number, None) is not None)
        for number, spec in notice.orders.items():
            with at("orders", number):
                order = make_order(number, spec, self.stages, self.steps.zone)
            if number not in begun and number not in finished:
                if order.due is None and number in orders:
                    order = order.model_copy(update=orders[number].model_dump(include={"due", "due_assumed"}))
                orders[number] = self._dated(order, snapshot.grid.start)
        return state.model_copy(update={"orders": orders, "finished": finished})

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return any(unit.turn_down_kw for unit in self.units.values())

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, RouteState]:
        state, values, shed = self.state(snapshot), dict(values), 0.0
        units = dict(state.units)
        for name, unit in state.units.items():
            if unit.job and (cut := min(self.units[name].turn_down_kw, kw - shed)) > POWER_TOLERANCE_KW:
                units[name] = unit.model_copy(update={"turned_down_kw": cut, "turned_down_until": until})
                values[f"{name}_turn_down"], shed = cut, shed + cut
            elif unit.turned_down_kw:
                units[name] = unit.model_copy(update={"turned_down_kw": 0.0})
                values[f"{name}_turn_down"] = 0.0
        return values, shed, state.model_copy(update={"units": units})
