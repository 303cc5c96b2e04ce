"""Soft rows on what is made, as flows and as lots. `made(a, b)` is what is made between two moments.

    produce_N          made(its opening, its deadline) ≥ what remains of the amount
    produce_N.margin   the same ≥ what remains + margin
    produce_N.pace     for a later deadline: made(its opening, end) ≥ what remains · the plan's share of
                       the working hours, or what the look-ahead leaves to this plan
    output             made(start, end) ≥ what the snapshot's closing state has made by then

    orders.count       ordered[t] = ordered[t−1] + added[t] + h[t] · flow[t]
    orders_P           made(start, m) ≥ what remains of the orders of priority P or higher that are due by m,
                       for each due time and each later end of a step m
    orders_P.supply_N  made(start, end) + the stock of `reach`'s bound N ≥ what is due later − what that bound
                       lets the machines add by then. It shares the shortfall of orders_P at the end
    orders.margin      made(start, m) ≥ what remains of all orders due by m + margin, for each due time m
    orders.pace        like produce_N.pace, for the later due time that asks the most

The search minimises the shortfall of each priority in turn. No variable says which order a tonne is for: the
physics works that out from the output, so the model does not grow with the number of orders of one due time.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.assets.parts.output.backlog import Backlog
from ehms.assets.parts.output.physics import Output
from ehms.assets.parts.output.reach import Bound
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.clock import HOUR
from ehms.series.grid import Array, TimeGrid

# The margin on production covers the error of this many hours at full rate.
_MARGIN_HOURS = 2.0


def summed(output: Output[Any], terms: dict[str, list[Expression]]) -> list[Expression]:
    """The terms of all its stores, in its own unit."""
    return [
        term if factor == 1 else factor * term
        for store, factor in output.stores.items()
        for term in terms[store]
    ]


def formulate_output(output: Output[Any], model: Model, scale: float, is_sink: bool = False) -> None:
    """What goes into a sink is the plant's output too, which a backtest's other runs must match."""
    snapshot, state = model.snapshot, output.state(model.snapshot)
    closing = snapshot.closing[output.name] if snapshot.closing and output.most_in else None
    must_match = closing is not None and bool(output.production or is_sink or closing.get("orders"))
    backlog = output.backlog(snapshot)
    if not (output.production or backlog.orders or must_match):
        return
    flow, added = (model.total(summed(output, terms)) for terms in (model.flows.made, model.flows.added))
    last_lot = sum(summed(output, model.flows.finishing), cp.Constant(0.0))
    margin = snapshot.margin * output.flowing_in * _MARGIN_HOURS
    _production(output, model, flow, added, last_lot, margin)
    if backlog.orders:
        # A relaxation runs parts of lots, so its inflow is no target.
        key = None if summed(output, model.flows.added) else f"{output.name}/orders/{state.revision}"
        _orders(backlog, model, _Made(model, flow, added, last_lot), margin, key)
    if closing is not None and must_match:
        slack = model.slack_once(SoftConstraint(output.name, "output", Rank.OUTLOOK, output.unit, scale))
        made = model.grid.hours @ flow + cp.sum(added) + last_lot
        model.require("output", made >= closing["total"] - state.total - slack)


def _production(
    output: Output[Any],
    model: Model,
    flow: Expression,
    added: Expression,
    last_lot: Expression,
    margin: float,
) -> None:
    snapshot, grid = model.snapshot, model.grid
    # With several entries under `produce`, the look-ahead's inflow would not tell which one it is for.
    if len(output.production) == 1 and not summed(output, model.flows.added):
        model.terminal.inflows[output.name] = flow
    for index, (due, before) in enumerate(output.dues(snapshot)):
        remaining, constraint = due.amount - before, output.production_short(due)
        if remaining <= 0:
            continue
        rule = f"produce_{index}"
        counts = output.lots_within(due, grid)
        made = grid.hours_within(due.opens, due.deadline) @ flow + counts[:-1] @ added + counts[-1] * last_lot
        if due.deadline <= grid.end:
            model.require(rule, made >= remaining - model.slack_once(constraint))
            if margin:
                slack = model.slack_once(constraint.margin)
                model.require(f"{rule}.margin", made >= remaining + margin - slack)
        elif snapshot.closing is None:
            # Keep pace with a deadline beyond the horizon, or the work would be put off in every plan.
            later = snapshot.terminal_targets.inflow(output.name, grid.end, due.deadline)
            wanted = remaining + margin  # the last working hours may come long before the deadline
            by_then = wanted * output.makers.share_within(snapshot, due) if later is None else wanted - later
            model.require(f"{rule}.pace", made >= by_then - model.slack_once(constraint.pace))
    for constraint, lacking, _ in output.foreseen_shortfalls(snapshot):
        model.approximation.conceded[constraint] = lacking


class _Made:
    """What is made from the grid's start on. A running sum keeps the rows sparse."""

    def __init__(self, model: Model, flow: Expression, added: Expression, last_lot: Expression) -> None:
        self.grid, self.flow, self.last_lot = model.grid, flow, last_lot
        self.added, self.by_end = added, model.variable("ordered")
        gain = added + cp.multiply(model.grid.hours, flow)
        model.require("orders.count", self.by_end == model.before(self.by_end, 0.0) + gain)

    def steps(self, moments: Array) -> Array:
        """The step that each moment lies in or ends."""
        return np.searchsorted(self.grid.edges, moments) - 1

    def by(self, moments: Array) -> Expression:
        """The moments lie after the grid's start, and not after its end."""
        steps, count = self.steps(moments), len(self.grid)
        hours_left = (self.grid.ends[steps] - moments) / HOUR

        def picking(weights: Array, columns: Array) -> sp.csr_array:
            return sp.csr_array((weights, (np.arange(len(steps)), columns)), (len(steps), count))

        is_last = (hours_left == 0) & (steps == count - 1)
        next_lots = (
            picking(1.0 * ((hours_left == 0) & ~is_last), np.minimum(steps + 1, count - 1)) @ self.added
        )
        made = picking(np.ones(len(steps)), steps) @ self.by_end - picking(hours_left, steps) @ self.flow
        return made + next_lots + 1.0 * is_last * self.last_lot


def _orders(backlog: Backlog, model: Model, made: _Made, margin: float, key: str | None) -> None:
    grid = model.grid
    for constraint, moments, amounts in backlog.requirements():
        steps = made.steps(moments)
        slack = model.slack_at(constraint, steps)
        model.require(f"orders_{constraint.priority}", made.by(moments) >= amounts - slack, steps=steps)
        for index, (bound, need) in enumerate(backlog.needs_beyond(constraint.priority)):
            if bound.weights:
                at_hand = made.by(grid.ends[-1:]) + _stock(bound, model)
                model.require(f"orders_{constraint.priority}.supply_{index}", at_hand >= need - slack[-1])
    scale = sum(order.amount for order in backlog.orders)
    on_time = SoftConstraint(backlog.asset, "orders", Rank.PRODUCTION, backlog.unit, scale)
    dues = np.unique(backlog.dues)
    if margin and len(moments := np.unique(np.maximum(dues[dues <= grid.end], grid.ends[0]))):
        steps = made.steps(moments)
        wanted = backlog.due_by(moments) + margin - model.slack_at(on_time.margin, steps)
        model.require("orders.margin", made.by(moments) >= wanted, steps=steps)
    if key:
        model.terminal.inflows[key] = made.flow
    if model.snapshot.closing is None and len(later := dues[dues > grid.end]):
        by_then = _pace(backlog, later, backlog.due_by(later) + margin, key)
        model.require("orders.pace", made.by(grid.ends[-1:]) >= by_then - model.slack_once(on_time.pace))


def _stock(bound: Bound, model: Model) -> Expression:
    flows = model.flows
    stock: Expression = cp.Constant(bound.held)
    for store, weight in bound.weights.items():
        flowed = model.grid.hours @ (model.total(flows.made[store]) - model.total(flows.taken[store]))
        lots = cp.sum(model.total(flows.added[store]) - model.total(flows.removed[store]))
        stock = stock + weight * sum(flows.finishing[store], flowed + lots)
    return stock


def _pace(backlog: Backlog, dues: Array, amounts: Array, key: str | None) -> float:
    """What this plan must make, so that the amounts due at these later times need no rush."""
    snapshot, grid = backlog.snapshot, backlog.snapshot.grid
    within = float(backlog.makers.most_made(snapshot, TimeGrid.between(grid.start, grid.end))[0])
    shares = within / (within + backlog.makers.most_beyond(snapshot, dues)) if within else 0 * dues
    planned = [snapshot.terminal_targets.inflow(key or "", grid.end, due) for due in dues.tolist()]
    return max(
        float(amount * share if later is None else amount - later)
        for amount, share, later in zip(amounts, shares, planned, strict=True)
    )
