from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from ehms.assets.parts.output.allocation import allocate
from ehms.assets.parts.output.audit import amounts_lacking, backlogs
from ehms.assets.parts.output.backlog import Backlog, late_order, status_of
from ehms.assets.parts.output.cumulative import Cumulative
from ehms.assets.parts.output.dues import Due, Quota
from ehms.assets.parts.output.makers import Makers
from ehms.assets.parts.output.orders import Order, after_listing, after_message, arranged
from ehms.assets.parts.output.spec import OrdersNotice, order_terms
from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.order import OrderStatus, OrderTerms, Origin
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.errors import InputError
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import Audited, ExplainsItself, MadeToOrder, Measured, Stateful, WorksInLots
from ehms.plugin.state import State
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.spec.base import KeyPath, SpecError, at

# A totaliser that gains more than this many times what the machines can make has jumped.
_PLAUSIBLE_GAIN = 1.5


class Totaliser(State):
    reading: float
    time: Instant
    total: float
    """The store's own total when this was read."""


class OutputState(State):
    total: float = 0.0
    """All that has been made."""
    made: dict[str, float] = Field(default_factory=dict)
    """What has been made towards each amount that is still due."""
    totaliser: Totaliser | None = None
    orders: tuple[Order, ...] = ()
    is_sequenced: bool = False
    """Whether the open orders stand in the sequence that a plan chose for them."""
    revision: int = 0
    """How often the orders were changed. The look-ahead's result holds for one revision."""


@dataclass(frozen=True)
class Requirements:
    """What the site file asks to be made. `orders` is None if it does not have that key."""

    production: Sequence[Due | Quota] = ()
    orders: Mapping[str, OrderTerms] | None = None


NO_REQUIREMENTS = Requirements()
S = TypeVar("S", bound=OutputState)


class Output(MadeToOrder, Stateful[S], Measured, Audited, ExplainsItself):
    """Counts what machines put into some stores, and holds that against the amounts and orders due."""

    stage = Stage.STORES

    def __init__(
        self, name: str, unit: str, zone: tzinfo, stores: Mapping[str, float], required: Requirements
    ) -> None:
        """`stores` are those that count, each with the factor from its unit to this one."""
        super().__init__(name)
        self.unit, self.zone, self.stores = unit, zone, stores
        self.production, self.listed = required.production, required.orders or {}
        self.topics = {f"orders/{name}": OrdersNotice}
        self.makers = Makers(stores, {})
        self._overlapping: list[Output[Any]] = []
        """The others that count one of the same stores."""
        self.most_in = self.flowing_in = 0.0
        """The second is the part that flows continuously, and so may deviate from its plan."""
        self.is_counted = bool(self.production) or required.orders is not None

    def add_totaliser(self) -> None:
        if self.is_counted:
            self.signals["made"] = Signal(
                "a totaliser of its inflow; without it, rates are added up", self.unit, counts_up=True
            )

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.makers = Makers(self.stores, assets)
        rates = [
            (sum(factor * maker.most_made.get(store, 0) for store, factor in self.stores.items()), maker)
            for maker in self.makers.assets
        ]
        self.most_in = sum(rate for rate, _ in rates)
        self.flowing_in = sum(rate for rate, maker in rates if not isinstance(maker, WorksInLots))
        if (self.production or self.listed) and (cause := self.cannot_be_made()):
            raise SpecError(cause, "produce" if self.production else "orders")
        others = (other for other in assets.values() if isinstance(other, Output) and other is not self)
        self._overlapping = [other for other in others if other.stores.keys() & self.stores.keys()]
        with at("orders"):
            self.check_orders(Snapshot(TimeGrid.between(0, 1)))

    def cannot_be_made(self) -> str | None:
        return None if self.most_in else f"nothing makes '{self.name}'; list it under 'makes' of a process"

    def state(self, snapshot: Snapshot) -> S:
        """A state that says nothing of orders has those of the site file."""
        state = super().state(snapshot)
        if self.listed and "orders" not in state.model_fields_set:
            return state.model_copy(update={"orders": after_listing((), self.listed, Origin.SITE_FILE, 0.0)})
        return state

    @property
    def has_dues(self) -> bool:
        return bool(self.production)

    def production_short(self, due: Due) -> SoftConstraint:
        rule = f"short of {due.amount:g} {self.unit} due {local(due.deadline, self.zone):%Y-%m-%d %H:%M}"
        return SoftConstraint(self.name, rule, Rank.PRODUCTION, self.unit, due.amount or 1.0)

    @staticmethod
    def lots_within(due: Due, grid: TimeGrid) -> Array:
        """The edges of the grid whose arrivals count towards an amount. They were made before they arrive."""
        return ((grid.edges > due.opens) & (grid.edges <= due.deadline)) * 1.0

    def dues(self, snapshot: Snapshot) -> list[tuple[Due, float]]:
        """What is due during or after the grid, each with what was made towards it before."""
        grid, made = snapshot.grid, self.state(snapshot).made
        dues = [due for entry in self.production for due in entry.during(grid.start, grid.end)]
        targets = [
            override
            for override in snapshot.overrides
            if (override.asset, override.action) == (self.name, "target")
        ]

        def amended(due: Due) -> Due:
            amounts = [override.value or 0.0 for override in targets if due.deadline <= override.until]
            return replace(due, amount=amounts[-1]) if amounts else due

        return [(amended(due), made.get(due.key, due.assumed_made(grid.start))) for due in dues]

    def foreseen_shortfalls(self, snapshot: Snapshot) -> Iterator[tuple[SoftConstraint, float, Instant]]:
        """Each amount due beyond the grid that no plan can make, with the least that will be missing."""
        for due, made in self.dues(snapshot) if snapshot.closing is None and not snapshot.open_ended else ():
            if due.deadline > snapshot.grid.end:
                lacking, short = (
                    self.makers.beyond_reach(snapshot, due, due.amount - made),
                    self.production_short(due),
                )
                if lacking > RELATIVE_TOLERANCE * short.scale:
                    yield replace(short, rule=f"will be {short.rule}"), lacking, due.deadline

    def amounts_due(self, snapshot: Snapshot) -> list[tuple[Instant, float]]:
        return [(due.deadline, due.amount - made) for due, made in self.dues(snapshot)]

    def backlog(self, snapshot: Snapshot) -> Backlog:
        """A day that stands for the whole month has no orders, since each is made only once."""
        orders = () if snapshot.is_typical else self.state(snapshot).orders
        return Backlog(self.name, self.unit, [o for o in orders if o.is_open], self.makers, snapshot)

    def inflows(self, result: SimulationResult) -> tuple[Array, Array]:
        """What is made in each step, per hour, and the lots that arrive at each edge of the grid."""
        flows, flow, lots = result.flows, result.zeros(), np.zeros(len(result.grid) + 1)
        for store, factor in self.stores.items():
            flow += factor * flows.made[store]
            lots += factor * np.append(flows.added[store], flows.finishing[store])
        return flow, lots

    def simulate_output(self, result: SimulationResult, state: S) -> S:
        """Note what falls short, and return the state with what was made."""
        grid, (flow, lots), made = result.grid, self.inflows(result), {}
        total = state.total + np.cumsum(flow * grid.hours + lots[:-1])
        for due, before in self.dues(result.snapshot):
            amount = before + float(flow @ grid.hours_within(due.opens, due.deadline))
            counted = lots * self.lots_within(due, grid)
            if due.deadline <= grid.end:
                span, lacking = (
                    (max(due.opens, grid.start), due.deadline),
                    due.amount - amount - counted.sum(),
                )
                result.checks.shortfall_once(self.production_short(due), float(lacking), span)
            else:
                made[due.key] = amount + float(counted[:-1].sum())
        for constraint, beyond_reach, deadline in self.foreseen_shortfalls(result.snapshot):
            result.checks.shortfall_once(constraint, beyond_reach, (deadline, deadline))
        if "made" in self.signals:
            last_lot = 0.0 if result.snapshot.open_ended else lots[-1]
            result.report.outputs[self.name]["made"] = np.append(total[:-1], total[-1] + last_lot)
        orders = state.orders
        if any(order.is_open for order in orders) and (backlog := self.backlog(result.snapshot)).orders:
            filled = backlog.simulate(result, Cumulative(grid, flow, lots), state.is_sequenced)
            orders = arranged([*(order for order in orders if not order.is_open), *filled])
        return state.model_copy(update={"total": total[-1], "made": made, "orders": orders})

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        state, inflows = self.state(result.snapshot), self.inflows(result)
        for due, lacking in amounts_lacking(self.name, self.production, state.made, inflows, result):
            checks.shortfall_once(self.production_short(due), lacking, (due.opens, due.deadline))
        orders = [order for order in state.orders if order.is_open and not result.snapshot.is_typical]
        for priority, backlog in backlogs(orders, inflows, result.grid):
            checks.shortfall_totals[late_order(self.name, self.unit, orders, priority)] += backlog

    def readings(self, result: SimulationResult) -> dict[str, float]:
        """The totaliser is from before the lots that change hands at this moment."""
        return {**super().readings(result), "made": self.state(result.snapshot).total}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> S:
        state = self.state(snapshot)
        return self._counted(state, news["made"], snapshot.grid.start) if "made" in news else state

    def _counted(self, state: S, reading: float, now: Instant) -> S:
        """Trust the totaliser over the added-up rates, unless it was reset or has jumped."""
        last, made, orders = state.totaliser, dict(state.made), state.orders
        if last is not None and last.time >= now:
            return state  # its gain is counted with the next reading
        if last is not None:
            gain, seconds = reading - last.reading, now - last.time
            # The extra quarter of an hour allows for a counter that moves in coarse steps.
            if 0 <= gain <= _PLAUSIBLE_GAIN * self.most_in * (seconds / HOUR + 0.25):
                uncounted = gain - (state.total - last.total)
                dues = [due for entry in self.production for due in entry.during(last.time, now)]
                for key, opens in {due.key: due.opens for due in dues if due.key in made}.items():
                    made[key] += uncounted * (now - max(opens, last.time)) / seconds
                orders = _recounted(orders, uncounted, TimeGrid.between(last.time, now))
        totaliser = Totaliser(reading=reading, time=now, total=state.total)
        return state.model_copy(update={"made": made, "orders": orders, "totaliser": totaliser})

    def orders(self, snapshot: Snapshot) -> list[OrderStatus]:
        return [status_of(self.name, self.unit, order) for order in self.state(snapshot).orders]

    def check_orders(self, snapshot: Snapshot) -> None:
        """Orders on a total and on one of its stores would both count the same output."""
        ours = self.backlog(snapshot).orders
        for other in self._overlapping if ours else ():
            if theirs := other.backlog(snapshot).orders:
                pairs = (self.name, ours[0]), (other.name, theirs[0])
                clash = " and ".join(f"order '{o.id}' of {name} ({o.origin})" for name, o in pairs)
                both = f"'{self.name}' and '{other.name}'"
                raise InputError(f"{both} count the same output, so only one can have open orders: {clash}")

    def notified(self, snapshot: Snapshot, notice: Any) -> S:
        state = self.state(snapshot)
        given = order_terms(notice.orders, self.unit, self.zone, state.orders)
        if given and (cause := self.cannot_be_made()):
            raise InputError(cause)
        state = _revised(state, after_message(state.orders, given, notice.cancel, snapshot.grid.start))
        if given:
            self.check_orders(replace(snapshot, states={**snapshot.states, self.name: state.model_dump()}))
        return state

    def relisted(self, snapshot: Snapshot, origin: Origin, listed: Mapping[str, OrderTerms]) -> S | None:
        state = self.state(snapshot)
        revised = _revised(state, after_listing(state.orders, listed, origin, snapshot.grid.start))
        return None if revised is state else revised

    def resequenced(self, snapshot: Snapshot, ids: Sequence[str]) -> S:
        """An order that the plan lacks keeps its place. It is new, or a lot is just completing it."""
        state = self.state(snapshot)
        by_id, planned = {order.id: order for order in state.orders if order.is_open}, set(ids)
        in_turn = (by_id[key] for key in ids if key in by_id)
        orders = [next(in_turn) if order.is_open and order.id in planned else order for order in state.orders]
        is_sequenced = state.is_sequenced or by_id.keys() <= planned
        return state.model_copy(update={"orders": tuple(orders), "is_sequenced": is_sequenced})

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        for index, due in enumerate(self.production):
            if isinstance(due, Due) and due.deadline <= now:
                yield ("produce", index), "its deadline has passed, so nothing is made for it"
        for key in (key for key, terms in self.listed.items() if terms.due <= now):
            yield ("orders", key), "it is overdue; unless it is on record as done, it is made at once"


def _revised(state: S, orders: tuple[Order, ...]) -> S:
    if orders == state.orders:
        return state
    return state.model_copy(update={"orders": orders, "is_sequenced": False, "revision": state.revision + 1})


def _recounted(orders: tuple[Order, ...], uncounted: float, span: TimeGrid) -> tuple[Order, ...]:
    """Correct the orders that were being filled. One that is done stays done, as its sender has been told."""
    closed, sequence = [o for o in orders if not o.is_open], [o for o in orders if o.is_open]
    if uncounted > 0:
        output = Cumulative(span, uncounted / span.hours, np.zeros(2))
        return arranged([*closed, *(each.carried_over(output) for each in allocate(sequence, output))])
    if sequence:
        sequence[0] = sequence[0].model_copy(update={"made": max(sequence[0].made + uncounted, 0.0)})
    return (*closed, *sequence)
