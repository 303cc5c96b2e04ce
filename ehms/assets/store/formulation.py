import cvxpy as cp
import numpy as np

from ehms.assets.curves.formulation import curved_power
from ehms.assets.store.physics import Store, StorePower
from ehms.core.model import Expression, Model, Variable, formulate
from ehms.core.wish import Rank, Wish

# The margin on production covers the error of this many hours at full rate.
_PRODUCTION_MARGIN_HOURS = 2.0


@formulate.register
def formulate_store(store: Store, model: Model) -> None:
    inflow = model.total(model.made[store.name])
    held: Expression = np.zeros(len(model.grid))
    if not store.unlimited:
        level = _level(store, model, inflow - model.total(model.taken[store.name]))
        held = (level + model.before(level, store.state(model.snapshot).level)) / 2
    _production(store, model, inflow)
    kw = store.power.fixed + store.power.per_held * held + store.power.per_inflow * inflow
    if store.curves:
        # Above its capacity a store lies beyond its curve; the verifier takes the curve's end.
        share = held / store.ceiling(store.state(model.snapshot))
        curved_kw, kvar = curved_power(
            store, store.curves, share, cp.Constant(np.ones(len(model.grid))), model
        )
        model.power[store.name], model.reactive[store.name] = kw + curved_kw, kvar + store.kvar_per_kw * kw
    elif store.power != StorePower(0, 0, 0):
        model.power[store.name] = kw


def _level(store: Store, model: Model, net_inflow: Expression) -> Variable:
    snapshot, hours = model.snapshot, model.grid.hours
    state, demand = store.state(snapshot), store.demand(snapshot)
    ceiling = store.ceiling(state)
    level = model.variable(0, ceiling)
    if store.inputs:
        unserved = model.slack(store.unserved, demand)
        net_inflow = net_inflow - demand + unserved
        if ceiling > 0:
            # The outside cannot be rationed: it goes without only when the store is empty.
            empty = model.binary()
            reachable = np.minimum(ceiling, state.level + store.most_in * np.cumsum(hours))
            model.require(unserved <= cp.multiply(demand, empty), level <= cp.multiply(reachable, 1 - empty))
    model.require(level == model.before(level, state.level) + cp.multiply(hours, net_inflow))

    lowest, highest = store.band[0] or 0.0, store.highest
    if lowest:
        model.require(level >= lowest - model.slack(store.below_minimum))
    if highest < ceiling:
        model.require(level <= highest + model.slack(store.above_maximum))
    if (closing := store.closing_level(snapshot)) is not None:
        model.require(level[-1] >= closing - model.slack_once(store.closing_short))

    # The next plan corrects the error of one step, so the margin need cover no more.
    outflow = store.most_out + demand.max()
    margin = min(snapshot.margin * (store.most_in + outflow) * hours.max(), (highest - lowest) / 4)
    if margin and outflow:
        model.require(level >= lowest + margin - model.slack(model.margin(store.below_minimum)))
    if margin and store.most_in and np.isfinite(highest):
        model.require(level <= highest - margin + model.slack(model.margin(store.above_maximum)))
    return level


def _production(store: Store, model: Model, inflow: Expression) -> None:
    snapshot, grid = model.snapshot, model.grid
    for due, before in store.dues(snapshot):
        remaining, wish = due.amount - before, store.production_short(due)
        if remaining <= 0:
            continue
        made = grid.hours_within(due.opens, due.deadline) @ inflow
        if due.deadline <= grid.end:
            model.require(made >= remaining - model.slack_once(wish))
            if margin := snapshot.margin * store.most_in * _PRODUCTION_MARGIN_HOURS:
                model.require(made >= remaining + margin - model.slack_once(model.margin(wish)))
        elif snapshot.closing is None:
            # Keep pace with a deadline beyond the horizon, or the work would be put off in every plan.
            opens = max(due.opens, grid.start)
            pace = Wish(store.name, f"pace for {due.key}", Rank.OUTLOOK, store.unit, wish.scale)
            model.require(
                made >= remaining * (grid.end - opens) / (due.deadline - opens) - model.slack_once(pace)
            )
    if snapshot.closing is not None and store.production:
        output = snapshot.closing[store.name]["total"] - store.state(snapshot).total
        model.require(grid.hours @ inflow >= output - model.slack_once(store.wish("output", Rank.OUTLOOK)))
