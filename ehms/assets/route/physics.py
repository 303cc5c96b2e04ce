from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehms.assets.parts.audit import open_throughout
from ehms.assets.route.backlog import Backlog
from ehms.assets.route.orders import Catalogue, OrdersNotice
from ehms.assets.route.plant import Order, RouteState, Unit, UnitState
from ehms.assets.route.shop import Shop, changeover_of, overdue
from ehms.domain.checks import POWER_TOLERANCE_KW, Checks
from ehms.domain.order import OrderStatus
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    CanTurnDown,
    CapsPower,
    Electrical,
    ExplainsItself,
    KeepsHours,
    Stateful,
    TakesOrders,
    WorksInLots,
)
from ehms.series.clock import HOUR, MINUTE, Instant
from ehms.series.grid import Array, TimeGrid, held
from ehms.series.steps import ROUNDING, Steps
from ehms.spec.base import KeyPath, SpecError, at
from ehms.units import converts, factor

# This many finished orders are remembered, so that one which is sent again is not made twice.
_REMEMBERED = 2000
# Of this many it is also remembered how they ended, so that their sender can be told.
_REPORTED = 200


class Route(
    Electrical,
    Stateful[RouteState],
    WorksInLots,
    KeepsHours,
    CanTurnDown,
    TakesOrders,
    Audited,
    ExplainsItself,
):
    counts_steps = True
    kind = "route"
    stage = Stage.MACHINES

    def __init__(
        self, name: str, catalogue: Catalogue, orders: list[Order], steps: Steps, horizon: float
    ) -> None:
        super().__init__(name)
        self.catalogue, self.listed, self.steps, self.horizon = catalogue, orders, steps, horizon
        self.stages = catalogue.stages
        self.units = {unit.name: unit for stage in self.stages for unit in stage.units}
        self.caps: list[CapsPower] = []
        self.assets: Mapping[str, Asset] = {}
        """The site's other assets, for a first schedule that fits in with them."""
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
            if unit.pausable:
                self.setpoints[f"{unit.name}_on"] = Signal("false pauses its order", kind="boolean")
            if unit.changeovers:
                self._add_changeover_signals(unit)
            self._add_ratings(unit)
        self.signals["power"] = Signal("the power of all units, recorded only", "kW")

    def _add_changeover_signals(self, unit: Unit) -> None:
        numbered = ", ".join(f"{number} {name}" for number, name in enumerate(unit.products) if name)
        self.setpoints[f"{unit.name}_product"] = Signal(
            f"what to set it up for; another number starts a changeover: {numbered}", kind="integer"
        )
        self.signals[f"{unit.name}_product"] = Signal(
            "what it is set up for, or is being changed over to; 0 if unknown", kind="integer", required=True
        )
        self.signals[f"{unit.name}_changeover"] = Signal("the time left of its changeover", "min")

    def _add_ratings(self, unit: Unit) -> None:
        """At the most, it gets through the largest order in each step."""
        seconds = min(
            [self.steps.seconds, *(order.durations.get(unit.name, np.inf) for order in self.listed)]
        )
        taken, made = list(unit.crew), list[tuple[str, float]]()
        for materials in unit.materials.values():
            for flows, shares in ((taken, materials.takes), (made, materials.makes)):
                for store, share in shares.items():
                    flows.append((store, share.per_hour + share.of(self.catalogue.max_size) * HOUR / seconds))
        for work in (rule.work for rule in unit.changeovers):
            taken += [*work.taken, *work.crew]
            made += work.made
        for most, flows in ((self.most_taken, taken), (self.most_made, made)):
            for store, flow in dict(sorted(flows)).items():  # the largest of each store comes last
                most[store] = most.get(store, 0.0) + flow

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.caps = [asset for asset in assets.values() if isinstance(asset, CapsPower)]
        self.assets = {name: asset for name, asset in assets.items() if asset is not self}

    def working_hours(self, grid: TimeGrid) -> Array:
        """Those of the stage that has the fewest."""
        return np.asarray(np.min([stage.calendar.hours(grid) for stage in self.stages], axis=0))

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        listed = RouteState(orders={order.number: order for order in self.listed})
        for number, cause in self._backlog(listed).misfits(now).items():
            yield ("orders", str(number)), cause
        for unit in self.units.values():
            longest = max((rule.work.seconds for rule in unit.changeovers), default=0.0)
            if longest and unit.calendar.shortest(now, longest, pauses=False) == np.inf:
                cause = f"a changeover of {longest / MINUTE:g} min fits in no window of '{unit.name}'"
                yield ("stages", self.stages[unit.stage].name), cause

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
        due = self._backlog(RouteState()).assumed_due(order, self.steps.floor(max(now, release)))
        return order.model_copy(update={"due": due, "due_assumed": release <= now})

    def initial_state(self) -> RouteState:
        return RouteState()

    def state(self, snapshot: Snapshot) -> RouteState:
        """The stored state, plus the site file's new orders, less what an edit of the file has made void."""
        state = super().state(snapshot)
        units = {
            name: _as_built(unit, state.units.get(name, UnitState())) for name, unit in self.units.items()
        }
        on_units = {n for unit in units.values() if unit.job for n in unit.job.orders}
        orders = {
            number: self._as_listed(order)
            for number, order in state.orders.items()
            if order.stage < len(self.stages) and (order.ready is not None or number in on_units)
        }
        for order in self.listed:
            if order.number not in orders and order.number not in state.finished:
                orders[order.number] = self._dated(order, snapshot.grid.start)
        return RouteState(orders=orders, units=units, finished=state.finished, closed=state.closed)

    def _as_listed(self, order: Order) -> Order:
        """An edit of the site file may have removed the order's product, or changed the unit of sizes."""
        unit = self.catalogue.size_unit
        if order.product and order.product not in self.catalogue.products:
            order = order.model_copy(update={"product": None})
        if order.size and order.size_unit != unit and converts(order.size_unit, unit):
            size = order.size * factor(order.size_unit, unit)
            order = order.model_copy(update={"size": size, "size_unit": unit})
        return order

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        most = {
            name: max(unit.kw, unit.standby_kw, *(rule.work.kw for rule in unit.changeovers))
            for name, unit in self.units.items()
        }
        for order in self.state(snapshot).orders.values():
            most |= {name: max(most[name], kw) for name, kw in order.power.items() if name in most}
        return 0.0, sum(most.values())

    def shop(self, result: SimulationResult) -> Shop:
        return Shop(self.name, self.stages, self.steps, self.state(result.snapshot), result)

    def backlog(self, snapshot: Snapshot) -> Backlog:
        return self._backlog(self.state(snapshot))

    def _backlog(self, state: RouteState) -> Backlog:
        return Backlog(self.name, self.stages, self.steps, self.horizon, state, self.caps)

    def simulate(self, result: SimulationResult) -> None:
        shop = self.shop(result)
        shop.simulate(result.setpoints[self.name])
        if self.catalogue.size_unit:
            result.show(self.name, "size", shop.size_in_work, self.catalogue.size_unit)
        if not result.snapshot.open_ended:
            for constraint, hours, due in self.backlog(result.snapshot).foreseen_delays(result.grid):
                result.checks.shortfall_once(constraint, hours, (due, due))
        before, after = self.state(result.snapshot), shop.state()
        finishes = self._finishes(before, result)
        done = {
            n: (o.due, finishes.get(n, result.grid.end))
            for n, o in before.orders.items()
            if n not in after.orders
        }
        result.leave(self.name, self._trimmed(after, before.closed | done))
        if not result.snapshot.open_ended:
            result.report.orders += self._expected(before, finishes, result.snapshot)

    def _finishes(self, state: RouteState, result: SimulationResult) -> dict[int, Instant]:
        """Of the orders that leave the last stage within the grid."""
        last_units = {unit.name for unit in self.stages[-1].units}
        ends = {t.name: t.end for t in result.report.tasks if t.asset == self.name and t.unit in last_units}
        return {number: end for number, order in state.orders.items() if (end := ends.get(order.label))}

    def _expected(
        self, state: RouteState, finishes: dict[int, Instant], snapshot: Snapshot
    ) -> list[OrderStatus]:
        """An order that the plan does not finish is expected when it is due, or as soon after as can be."""
        grid, backlog, statuses = snapshot.grid, self._backlog(state), []
        later = {order.due for number, order in state.orders.items() if order.due and number not in finishes}
        estimates = {due: max(due, grid.end, backlog.earliest_finish(due, grid.start)) for due in later}
        for number, order in state.orders.items():
            finish = finishes.get(number) or estimates.get(order.due or 0, np.inf)
            known = float(finish) if np.isfinite(finish) else None
            statuses.append(replace(self._status(order), finish=known, is_estimate=number not in finishes))
        return sorted(statuses, key=lambda status: status.finish or np.inf)

    def _status(self, order: Order) -> OrderStatus:
        return OrderStatus(self.name, str(order.number), "open", order.due)

    def orders(self, snapshot: Snapshot) -> list[OrderStatus]:
        state = self.state(snapshot)
        closed = [
            OrderStatus(self.name, str(number), "done" if finish else "cancelled", due, finish=finish)
            for number, (due, finish) in state.closed.items()
        ]
        return [*closed, *map(self._status, state.orders.values())]

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        self._audit_due_dates(result, checks)
        self._audit_windows(result, checks)

    def _audit_windows(self, result: SimulationResult, checks: Checks) -> None:
        """A job or a changeover from before the plan may finish outside the window."""
        grid, state, setpoints = result.grid, self.state(result.snapshot), result.setpoints[self.name]
        for name, unit in self.units.items():
            if unit.calendar.windows is None:
                continue
            job, is_working = state.units[name].job, np.zeros(len(grid), bool)
            earlier = {state.orders[number].label for number in job.orders[1:]} if job else set()
            for task in result.report.tasks:
                is_new = task.start >= grid.start and task.name not in earlier
                if (task.asset, task.unit) == (self.name, name) and is_new:
                    is_working |= grid.hours_within(task.start, task.end or grid.end) > ROUNDING / HOUR
            if unit.pausable:
                is_working &= setpoints[f"{name}_on"] > 0.5
            is_open = open_throughout(unit.calendar.windows, grid, self.steps.zone)
            checks.forbid(self.name, f"{name} works outside its window", is_working & ~is_open)

    def _audit_due_dates(self, result: SimulationResult, checks: Checks) -> None:
        """An order is late from the end of the step in which it was due until its last task ends."""
        grid, state = result.grid, self.state(result.snapshot)
        finishes = self._finishes(state, result)
        for order in state.orders.values():
            if order.due:
                end = finishes.get(order.number, np.inf)
                is_late = (grid.ends >= order.due) & (grid.ends < end - self.steps.seconds / 1000)
                checks.shortfall(overdue(self.name, order.due, self.steps), is_late * 1.0)

    def _trimmed(
        self, state: RouteState, closed: dict[int, tuple[Instant | None, Instant | None]]
    ) -> RouteState:
        listed = {order.number for order in self.listed}
        recent = set(state.finished[-_REMEMBERED:])
        finished = tuple(n for n in state.finished if n in listed or n in recent)
        return state.model_copy(
            update={"finished": finished, "closed": dict(list(closed.items())[-_REPORTED:])}
        )

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        """Finish each job at full power, with its pauses, and start no other."""
        is_open = {name: float(values[0]) for name, values in self.pauses(snapshot.grid).items()}
        return {**dict.fromkeys(self.setpoints, 0.0), **is_open, **self.at_rest(snapshot)}

    def pauses(self, grid: TimeGrid) -> dict[str, Array]:
        """The setpoints that keep each pausable unit to its windows."""
        pausable = (unit for unit in self.units.values() if unit.pausable)
        return {f"{unit.name}_on": unit.calendar.is_open(grid) * 1.0 for unit in pausable}

    def at_rest(self, snapshot: Snapshot) -> dict[str, float]:
        states = self.state(snapshot).units
        products = {
            f"{name}_product": unit.products.index(states[name].product)
            for name, unit in self.units.items()
            if unit.changeovers
        }
        return {**{name: state.number for name, state in states.items()}, **products}

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        actual = {name: np.full(len(snapshot.grid), commanded.get(name, 0.0)) for name in self.setpoints}
        actual |= {name: held(measured[name], number) for name, number in self.at_rest(snapshot).items()}
        actual |= {name: on * commanded.get(name, 1.0) for name, on in self.pauses(snapshot.grid).items()}
        for name in (name for name, unit in self.units.items() if unit.changeovers):
            # A set-up that ehms did not ask for was made by hand, or was there from the start.
            actual[f"{name}_found"] = actual[f"{name}_product"] != commanded.get(f"{name}_product")
        return actual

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
            if (minutes := news.get(f"{name}_changeover")) is not None:
                units[name] = _with_time_left(self.units[name], units[name], minutes * MINUTE, snapshot)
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
                order = self.catalogue.order(number, spec)
            if number not in begun and number not in finished:
                if order.due is None and number in orders:
                    order = order.model_copy(update=orders[number].model_dump(include={"due", "due_assumed"}))
                orders[number] = self._dated(order, snapshot.grid.start)
        cancelled = {n: (order.due, None) for n, order in state.orders.items() if n not in orders}
        state = state.model_copy(
            update={"orders": orders, "finished": finished, "closed": state.closed | cancelled}
        )
        for number, cause in self._backlog(state).misfits(snapshot.grid.start).items():
            if number in notice.orders.keys() - begun:
                raise SpecError(cause, "orders", number)
        return state

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        return any(unit.turn_down_kw for unit in self.units.values())

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, RouteState]:
        state, values, shed = self.state(snapshot), dict(values), 0.0
        units = dict(state.units)
        for name, unit in state.units.items():
            job = unit.job if values.get(f"{name}_on", True) else None
            drawn = self.units[name].work(state.orders[job.orders[0]]).kw if job else 0.0
            if (cut := min(self.units[name].turn_down_kw, drawn, kw - shed)) > POWER_TOLERANCE_KW:
                units[name] = unit.model_copy(update={"turned_down_kw": cut, "turned_down_until": until})
                values[f"{name}_turn_down"], shed = cut, shed + cut
            elif unit.turned_down_kw:
                units[name] = unit.model_copy(update={"turned_down_kw": 0.0})
                values[f"{name}_turn_down"] = 0.0
        return values, shed, state.model_copy(update={"units": units})


def _as_built(unit: Unit, state: UnitState) -> UnitState:
    """The stored set-up holds for as long as the site file has that product, and the unit has changeovers."""
    if unit.changeovers and state.product and state.product in unit.products:
        return state
    if not (state.product or unit.initial_product):
        return state
    return state.model_copy(update={"product": unit.initial_product, "changeover": None})


def _with_time_left(unit: Unit, state: UnitState, left: float, snapshot: Snapshot) -> UnitState:
    """The state after a reading of how long the changeover will still take."""
    now, lateness, changeover = snapshot.grid.start, snapshot.lateness, state.changeover
    if changeover is None:  # ehms does not know of it, or took it for done
        return state.model_copy(update={"free": now + left}) if left > lateness else state
    progress = changeover_of(unit, state).seconds - left
    if now - changeover.started > lateness and (abs(progress - changeover.progress) > lateness or left == 0):
        return state.model_copy(update={"changeover": changeover.model_copy(update={"progress": progress})})
    return state
