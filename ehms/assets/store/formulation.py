"""A store. Flows are spread over a step, whereas lots, such as batches, come and go at its start.

    after_lots[t] = level[t−1] + added[t] − removed[t]
    net_flow = made − taken + inflow − vented − spilt − demand + unserved     spilt and unserved are slacks

    served         unserved ≤ (demand + unstoppable_out) · (1 − served)
    empty          level ≤ the highest level it can reach · served
    fits           spilt ≤ (inflow + unstoppable_in) · (1 − fits)
    full           level ≥ capacity · (1 − fits)
    balance        level[t] = kept[t] · after_lots[t] + h[t] · net_flow[t]
    lots.min       after_lots ≥ 0
    lots.max       after_lots ≤ capacity
    min, max       min ≤ level ≤ max          soft; min.margin, max.margin and lots.margin keep a margin
    last_lot       closing = level[end] + the lots that are ready at the very end ≤ capacity
    final          closing ≥ final            soft; terminal_target does so for the look-ahead's level
    final_max      closing ≤ final_max        soft; terminal_ceiling does so for the look-ahead's ceiling

A store that fills by itself has a `final_max` even if none is written. That one is only priced.

    power          fixed + per_held · the step's mean level + per_inflow · (made + added / h), plus any curve
    cost           holding_cost · Σ h · the mean level − price · Σ (h · (made − taken) + added − removed)

With a loss, `kept` is below 1, and h in the balance is a little less than the step's hours. An unlimited
store has no level. `parts.output` has the rows for amounts that are due, and for orders.
"""

import cvxpy as cp
import numpy as np

from ehms.assets.parts.curves.formulation import curved_power
from ehms.assets.parts.decay import decay
from ehms.assets.parts.output.formulation import formulate_output
from ehms.assets.store.physics import NO_POWER, Store
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array

# In closed loop a product is worth this share less for each hour that it is made later. Without such a
# discount, each new plan could put the work off to its end again.
_DISCOUNT_PER_HOUR = 2e-4


@formulate.register
def formulate_store(store: Store, model: Model) -> None:
    hours, state = model.grid.hours, store.state(model.snapshot)
    flow, added = model.total(model.flows.made[store.name]), model.total(model.flows.added[store.name])
    net_flow = flow - model.total(model.flows.taken[store.name])
    lots = added - model.total(model.flows.removed[store.name])
    held: Expression = np.zeros(len(model.grid))
    if not store.unlimited:
        level = _level(store, model, net_flow, lots)
        held = (level + model.before(level, state.level) + lots) / 2
    formulate_output(store, model, store.scale, store.unlimited)
    if store.price and model.snapshot.closing is None:
        model.add_cost(-store.price * (hours @ net_flow + cp.sum(lots) + _last_lot(store, model)))
        if model.snapshot.margin and store.price > 0 and not store.most_out:
            discount = _DISCOUNT_PER_HOUR * store.price * (np.cumsum(hours) - hours)
            model.add_cost((discount * hours) @ flow + discount @ added)
            model.add_cost(_DISCOUNT_PER_HOUR * store.price * hours.sum() * _last_lot(store, model))
    if store.holding_cost:
        model.add_cost(store.holding_cost * hours @ held)
    if store.power == NO_POWER and not store.curves:
        return
    power = store.power
    kw = power.fixed + power.per_held * held + power.per_inflow * (flow + cp.multiply(1 / hours, added))
    model.loads.power[store.name] = kw
    if store.curves:
        # Above its capacity a store lies beyond its curve; the verifier takes the curve's end.
        share = held / store.ceiling(state, model.flows.arriving[store.name])
        always_on = cp.Constant(np.ones(len(hours)))
        curved_kw, kvar = curved_power(store, store.curves, share, always_on, model)
        model.loads.power[store.name] = kw + curved_kw
        model.loads.reactive[store.name] = kvar + store.kvar_per_kw * kw


def _last_lot(store: Store, model: Model) -> Expression:
    return sum(model.flows.finishing[store.name], cp.Constant(0.0))


def _level(store: Store, model: Model, net_flow: Expression, lots: Expression) -> Variable:
    snapshot, hours = model.snapshot, model.grid.hours
    state, demand, inflow = store.state(snapshot), store.demand(snapshot), store.inflow(snapshot)
    ceiling = store.ceiling(state, model.flows.arriving[store.name])
    level = model.flows.levels[store.name] = model.variable("level", 0, ceiling)
    if inflow.any():
        net_flow = net_flow + inflow
    need = sum(model.flows.unstoppable_out[store.name], demand)
    surplus = sum(model.flows.unstoppable_in[store.name], inflow)
    most_in = np.cumsum((store.most_in + inflow) * hours) + model.flows.arriving[store.name]
    reachable = np.minimum(ceiling, state.level + most_in)
    if store.vents:
        net_flow = net_flow - model.variable("vented")
    elif surplus.any() and np.isfinite(ceiling):
        net_flow = net_flow - _spilt(store, model, level, surplus, ceiling)
    if store.has_demand or need.any():
        net_flow = net_flow - demand + _unserved(store, model, level, need, reachable if ceiling else None)
    after_lots = model.before(level, state.level) + lots
    kept, counted_hours = decay(store.leak, hours)
    model.require("balance", level == cp.multiply(kept, after_lots) + cp.multiply(counted_hours, net_flow))
    has_flow = not net_flow.is_constant() or model.value(net_flow).any()
    if (model.flows.added[store.name] or model.flows.removed[store.name]) and has_flow:
        model.require("lots.min", after_lots >= 0)
        if np.isfinite(ceiling):
            model.require("lots.max", after_lots <= ceiling)
    _band(store, model, level, ceiling)
    _margins(store, model, level, after_lots, inflow.max(), demand.max())
    return level


def _unserved(store: Store, model: Model, level: Variable, need: Array, reachable: Array | None) -> Variable:
    """A need cannot be rationed: it goes unserved only when the store is empty."""
    unserved = model.slack(store.unserved, need)
    if reachable is not None:
        # The binary is 1 for served, so that rounding it up gives what is nearly always right.
        served = model.binary("served")
        model.require("served", unserved <= cp.multiply(need, 1 - served))
        model.require("empty", level <= cp.multiply(reachable, served))
    return unserved


def _spilt(store: Store, model: Model, level: Variable, surplus: Array, ceiling: float) -> Variable:
    """Nothing can be let go early: it spills only when the store is full."""
    spilt = model.slack(store.spilt, surplus)
    if ceiling > 0:
        fits = model.variable("fits", 1.0 * (surplus <= 0), 1, integer=True)
        model.require("fits", spilt <= cp.multiply(surplus, 1 - fits))
        model.require("full", level >= ceiling * (1 - fits))
    return spilt


def _band(store: Store, model: Model, level: Variable, ceiling: float) -> None:
    if lowest := store.band[0]:
        model.require("min", level >= lowest - model.slack(store.below_minimum))
    if store.highest < ceiling:
        model.require("max", level <= store.highest + model.slack(store.above_maximum))
    end_level, targets = level[-1] + _last_lot(store, model), model.snapshot.terminal_targets
    if model.flows.finishing[store.name] and np.isfinite(ceiling):
        model.require("last_lot", end_level <= ceiling)
    if (closing := store.closing_level(model.snapshot)) is not None:
        slack = model.closing_slack(store.closing_short, store.is_final_written)
        model.require("final", end_level >= closing - slack)
    if store.ends_freely and store.keeps_stock:
        model.follow_terminal_target(store.name, level, store.closing_short)
    if store.ends_freely and store.must_be_emptied:
        model.follow_terminal_ceiling(store.name, level, store.closing_over)
    elif store.ends_freely and (most := targets.ceiling(store.name, model.grid.end)) is not None:
        model.require("terminal_ceiling", end_level <= most + model.slack_once(store.closing_over.pace))
    if (most := store.closing_ceiling(model.snapshot)) is not None:
        slack = model.closing_slack(store.closing_over, store.final_max is not None, is_surplus=True)
        model.require("final_max", end_level <= most + slack)


def _margins(
    store: Store,
    model: Model,
    level: Variable,
    after_lots: Expression,
    most_inflow: float,
    most_demand: float,
) -> None:
    """The next plan corrects the error of one step, so the margin covers that or the level's noise."""
    lowest, highest = store.band[0] or 0.0, store.highest
    outflow = store.flowing_out + most_demand
    step_error = model.snapshot.margin * (store.flowing_in + most_inflow + outflow) * model.grid.hours.max()
    noise = store.state(model.snapshot).uncertainty * bool(step_error)
    margin = min(max(step_error, noise), (highest - lowest) / 4)
    if margin and (outflow or store.most_out):
        slack = model.slack(store.below_minimum.margin)
        model.require("min.margin", level >= lowest + margin - slack)
        if model.flows.removed[store.name]:
            model.require("lots.margin", after_lots[1:] >= margin - slack[1:], steps=np.arange(1, level.size))
    if margin and (store.most_in or most_inflow) and np.isfinite(highest):
        model.require("max.margin", level <= highest - margin + model.slack(store.above_maximum.margin))
