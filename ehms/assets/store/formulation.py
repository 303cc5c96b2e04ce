import cvxpy as cp
import numpy as np

from ehms.assets.parts.curves.formulation import curved_power
from ehms.assets.parts.decay import decay
from ehms.assets.store.physics import NO_POWER, Store
from ehms.domain.soft_constraint import Rank
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate

# The margin on production covers the error of this many hours at full rate.
_PRODUCTION_MARGIN_HOURS = 2.0
# In closed loop a product is worth this share less for each hour, or each plan would finish it last.
_IMPATIENCE = 2e-4


@formulate.register
def formulate_store(store: Store, model: Model) -> None:
    hours, state = model.grid.hours, store.state(model.snapshot)
    flow, added = model.total(model.flows.made[store.name]), model.total(model.flows.added[store.name])
    net_flow, lots = (
        flow - model.total(model.flows.taken[store.name]),
        added - model.total(model.flows.removed[store.name]),
    )
    held: Expression = np.zeros(len(model.grid))
    if not store.unlimited:
        level = _level(store, model, net_flow, lots)
        held = (level + model.before(level, state.level) + lots) / 2
    _production(store, model, flow, added)
    if store.price and model.snapshot.closing is None:
        model.add_cost(-store.price * (hours @ net_flow + cp.sum(lots)))
        if model.snapshot.margin and store.price > 0 and not store.most_out:
            wait = _IMPATIENCE * store.price * (np.cumsum(hours) - hours)
            model.add_cost((wait * hours) @ flow + wait @ added)
    if store.holding_cost:
        model.add_cost(store.holding_cost * hours @ held)
    if store.power == NO_POWER and not store.curves:
        return
    power = store.power
    kw = power.fixed + power.per_held * held + power.per_inflow * (flow + cp.multiply(1 / hours, added))
    model.loads.power[store.name] = kw
    if store.curves:
        # Above its capacity a store lies beyond its curve; the verifier takes the curve's end.
        share, always = (
            held / store.ceiling(state, model.flows.arriving[store.name]),
            cp.Constant(np.ones(len(hours))),
        )
        curved_kw, kvar = curved_power(store, store.curves, share, always, model)
        model.loads.power[store.name], model.loads.reactive[store.name] = (
            kw + curved_kw,
            kvar + store.kvar_per_kw * kw,
        )


def _level(store: Store, model: Model, net_flow: Expression, lots: Expression) -> Variable:
    snapshot, hours = model.snapshot, model.grid.hours
    state, demand = store.state(snapshot), store.demand(snapshot)
    ceiling = store.ceiling(state, model.flows.arriving[store.name])
    level = model.variable(0, ceiling)
    if store.vents:
        net_flow = net_flow - model.variable()
    if store.has_demand:
        unserved = model.slack(store.unserved, demand)
        net_flow = net_flow - demand + unserved
        if ceiling > 0:
            # The outside cannot be rationed: it goes without only when the store is empty.
            # Rounding up must mean that it is served, as it nearly always is.
            served, most_in = (
                model.binary(),
                store.most_in * np.cumsum(hours) + model.flows.arriving[store.name],
            )
            reachable = np.minimum(ceiling, state.level + most_in)
            model.require(
                unserved <= cp.multiply(demand, 1 - served), level <= cp.multiply(reachable, served)
            )
    after_lots = model.before(level, state.level) + lots
    kept, counted_hours = decay(store.leak, hours)
    model.require(level == cp.multiply(kept, after_lots) + cp.multiply(counted_hours, net_flow))
    if (model.flows.added[store.name] or model.flows.removed[store.name]) and not net_flow.is_constant():
        model.require(after_lots >= 0, *([after_lots <= ceiling] if np.isfinite(ceiling) else []))

    lowest, highest = store.band[0] or 0.0, store.highest
    if lowest:
        model.require(level >= lowest - model.slack(store.below_minimum))
    if highest < ceiling:
        model.require(level <= highest + model.slack(store.above_maximum))
    if (closing := store.closing_level(snapshot)) is not None:
        model.require(level[-1] >= closing - model.slack_once(store.closing_short))
    if store.ends_freely:
        model.follow_terminal_target(store.name, level, store.closing_short)
    if store.final_max is not None:
        model.require(level[-1] <= store.final_max + model.slack_once(store.closing_over))

    # The next plan corrects the error of one step, so the margin need cover no more.
    outflow = store.flowing_out + demand.max()
    margin = min(snapshot.margin * (store.flowing_in + outflow) * hours.max(), (highest - lowest) / 4)
    if margin and (outflow or store.most_out):
        spare = model.slack(store.below_minimum.margin)
        model.require(level >= lowest + margin - spare)
        if model.flows.removed[store.name]:
            model.require(after_lots[1:] >= margin - spare[1:])
    if margin and store.most_in and np.isfinite(highest):
        model.require(level <= highest - margin + model.slack(store.above_maximum.margin))
    return level


def _production(store: Store, model: Model, flow: Expression, added: Expression) -> None:
    snapshot, grid = model.snapshot, model.grid
    # With amounts that overlap, the inflow does not tell which it is for.
    if len(store.production) == 1:
        model.terminal.inflows[store.name] = flow
    for due, before in store.dues(snapshot):
        remaining, constraint = due.amount - before, store.production_short(due)
        if remaining <= 0:
            continue
        made = grid.hours_within(due.opens, due.deadline) @ flow + store.lots_within(due, grid) @ added
        if due.deadline <= grid.end:
            model.require(made >= remaining - model.slack_once(constraint))
            if margin := snapshot.margin * store.flowing_in * _PRODUCTION_MARGIN_HOURS:
                model.require(made >= remaining + margin - model.slack_once(constraint.margin))
        elif snapshot.closing is None:
            # Keep pace with a deadline beyond the horizon, or the work would be put off in every plan.
            opens = max(due.opens, grid.start)
            later = snapshot.terminal_targets.inflow(store.name, grid.end, due.deadline)
            by_then = (
                remaining * (grid.end - opens) / (due.deadline - opens)
                if later is None
                else remaining - later
            )
            model.require(made >= by_then - model.slack_once(constraint.pace))
    if snapshot.closing is not None and store.most_in and (store.production or store.unlimited):
        output = snapshot.closing[store.name]["total"] - store.state(snapshot).total
        constraint = store.constraint("output", Rank.OUTLOOK)
        model.require(grid.hours @ flow + cp.sum(added) >= output - model.slack_once(constraint))
