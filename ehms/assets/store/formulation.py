"""A store. Flows are spread over a step, whereas lots, such as batches, come and go at its start.

    after_lots[t] = level[t−1] + added[t] − removed[t]
    net_flow = made − taken − vented − spilt − demand + unserved     `spilt` and `unserved` are slacks

    served         unserved ≤ (demand + unstoppable_out) · (1 − served)
    empty          level ≤ the highest level it can reach · served
    fits           spilt ≤ unstoppable_in · (1 − fits)
    full           level ≥ capacity · (1 − fits)
    balance        level[t] = kept[t] · after_lots[t] + h[t] · net_flow[t]
    lots.min       after_lots ≥ 0
    lots.max       after_lots ≤ capacity
    min, max       min ≤ level ≤ max          soft; min.margin, max.margin and lots.margin keep a margin
    last_lot       closing = level[end] + the lots that are ready at the very end ≤ capacity
    final          closing ≥ final            soft; terminal_target does so for the look-ahead's level
    final_max      closing ≤ final_max        soft; terminal_ceiling does so for the look-ahead's ceiling

    power          fixed + per_held · the step's mean level + per_inflow · (made + added / h), plus any curve
    cost           holding_cost · Σ h · the mean level − price · Σ (h · (made − taken) + added − removed)

With a loss, `kept` is below 1, and h in the balance is a little less than the step's hours. An unlimited
store has no level. `_production` has the rows for amounts that are due.
"""

import cvxpy as cp
import numpy as np

from ehms.assets.parts.curves.formulation import curved_power
from ehms.assets.parts.decay import decay
from ehms.assets.store.physics import NO_POWER, Store
from ehms.domain.soft_constraint import Rank
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array

# The margin on production covers the error of this many hours at full rate.
_PRODUCTION_MARGIN_HOURS = 2.0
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
    _production(store, model, flow, added)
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
    state, demand = store.state(snapshot), store.demand(snapshot)
    ceiling = store.ceiling(state, model.flows.arriving[store.name])
    level = model.variable("level", 0, ceiling)
    need = sum(model.flows.unstoppable_out[store.name], demand)
    surplus = sum(model.flows.unstoppable_in[store.name], np.zeros(len(hours)))
    most_in = store.most_in * np.cumsum(hours) + model.flows.arriving[store.name]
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
    _margins(store, model, level, after_lots, demand.max())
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
    end_level = level[-1] + _last_lot(store, model)
    if model.flows.finishing[store.name] and np.isfinite(ceiling):
        model.require("last_lot", end_level <= ceiling)
    if (closing := store.closing_level(model.snapshot)) is not None:
        slack = model.closing_slack(store.closing_short, store.is_final_written)
        model.require("final", end_level >= closing - slack)
    if store.ends_freely:
        model.follow_terminal_target(store.name, level, store.closing_short)
        if (most := model.snapshot.terminal_targets.ceiling(store.name, model.grid.end)) is not None:
            model.require("terminal_ceiling", end_level <= most + model.slack_once(store.closing_over.pace))
    if store.final_max is not None:
        model.require("final_max", end_level <= store.final_max + model.slack_once(store.closing_over))


def _margins(store: Store, model: Model, level: Variable, after_lots: Expression, most_demand: float) -> None:
    """The next plan corrects the error of one step, so the margin covers that or the level's noise."""
    lowest, highest = store.band[0] or 0.0, store.highest
    outflow = store.flowing_out + most_demand
    step_error = model.snapshot.margin * (store.flowing_in + outflow) * model.grid.hours.max()
    noise = store.state(model.snapshot).uncertainty * bool(step_error)
    margin = min(max(step_error, noise), (highest - lowest) / 4)
    if margin and (outflow or store.most_out):
        slack = model.slack(store.below_minimum.margin)
        model.require("min.margin", level >= lowest + margin - slack)
        if model.flows.removed[store.name]:
            model.require("lots.margin", after_lots[1:] >= margin - slack[1:], steps=np.arange(1, level.size))
    if margin and store.most_in and np.isfinite(highest):
        model.require("max.margin", level <= highest - margin + model.slack(store.above_maximum.margin))


def _production(store: Store, model: Model, flow: Expression, added: Expression) -> None:
    """Soft rows on what is made, as flows and as lots, between the opening of a due amount and its deadline.

    produce_N          made ≥ what remains of the amount       if the deadline is within the plan
    produce_N.margin   made ≥ what remains + margin
    produce_N.pace     made ≥ what remains · the plan's share of the working hours     if it is later
    output             all that is made ≥ what the snapshot's closing state has made by then
    """
    snapshot, grid, last_lot = model.snapshot, model.grid, _last_lot(store, model)
    margin = snapshot.margin * store.flowing_in * _PRODUCTION_MARGIN_HOURS
    # With several entries under `produce`, the look-ahead's inflow would not tell which one it is for.
    if len(store.production) == 1:
        model.terminal.inflows[store.name] = flow
    for index, (due, before) in enumerate(store.dues(snapshot)):
        remaining, constraint = due.amount - before, store.production_short(due)
        if remaining <= 0:
            continue
        rule = f"produce_{index}"
        counts = store.lots_within(due, grid)
        made = grid.hours_within(due.opens, due.deadline) @ flow + counts[:-1] @ added + counts[-1] * last_lot
        if due.deadline <= grid.end:
            model.require(rule, made >= remaining - model.slack_once(constraint))
            if margin:
                slack = model.slack_once(constraint.margin)
                model.require(f"{rule}.margin", made >= remaining + margin - slack)
        elif snapshot.closing is None:
            # Keep pace with a deadline beyond the horizon, or the work would be put off in every plan.
            later = snapshot.terminal_targets.inflow(store.name, grid.end, due.deadline)
            wanted = remaining + margin  # the last working hours may come long before the deadline
            by_then = wanted * store.makers.share_within(snapshot, due) if later is None else wanted - later
            model.require(f"{rule}.pace", made >= by_then - model.slack_once(constraint.pace))
    for constraint, lacking, _ in store.foreseen_shortfalls(snapshot):
        model.approximation.conceded[constraint] = lacking
    if snapshot.closing is not None and store.most_in and (store.production or store.unlimited):
        output = snapshot.closing[store.name]["total"] - store.state(snapshot).total
        constraint = store.constraint("output", Rank.OUTLOOK)
        model.require(
            "output", grid.hours @ flow + cp.sum(added) + last_lot >= output - model.slack_once(constraint)
        )
