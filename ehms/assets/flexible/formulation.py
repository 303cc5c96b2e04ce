"""A flexible load. A use is one run, with `on`, `start` and `stop` from `parts.switching`.

Where there are several power states, each state k has a switch too, under `state_K.`, for its holding times.

    one_state             Σ on_k = on
    state_K.order         start_1 = start, and start_k ≤ stop_(k−1)     if the states come in order
    state_K.in_time       start_k ≤ 0     where its min_run would pass the plan's end
    power.min, .max       Σ low_k · on_k ≤ power ≤ Σ high_k · on_k
    start_window          start ≤ 0       outside the start window, or too early or too late for the plan
    end_window            stop[t] ≤ may_end[t] · stop_last[t]     `last`: the last state in order, or the use
    end_window.final      on[end] ≤ may_end[the plan's end] · on_last[end]
    magnitude.up, .down   magnitude ≥ ± power

    cost                  variable_cost · Σ h[t] · magnitude[t]

The rows `.in_time` and `.final` hold where the last use must be complete at the plan's end. The functions
below list the rows for changes of power, the number of uses, and markets. If a use from before the plan is
running, end_window, gradients and as_traded are soft.
"""

from functools import partial
from itertools import pairwise

import cvxpy as cp
import numpy as np

from ehms.assets.flexible.physics import FlexibleLoad
from ehms.assets.parts.switching.formulation import Switch, switch, switched
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.matrices import sums
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate, was_equal


@formulate.register
def formulate_flexible(load: FlexibleLoad, model: Model) -> None:
    figures, snapshot, use = load.figures, model.snapshot, switch(load, model)
    kw = model.setpoints[load.name]["power"] = model.variable("power", load.lows.min(), load.highs.max())
    model.loads.power[load.name] = kw
    states, may_end = _states(load, model, use), load.may_end(snapshot)
    lows = [low * state.on for low, state in zip(load.lows[1:], states, strict=True)]
    highs = [high * state.on for high, state in zip(load.highs[1:], states, strict=True)]
    model.require("power.min", kw >= model.total(lows))
    model.require("power.max", kw <= model.total(highs))
    model.require("start_window", use.start <= load.may_start(snapshot) * 1.0)
    if figures.in_order or not may_end.all():
        last = states[-1] if figures.in_order else use
        broken_off = use.stop - cp.multiply(may_end[:-1], last.stop)
        model.require("end_window", broken_off <= _slack_if_in_use(load, model, load.broken_off))
        if load.must_close(snapshot):
            model.require("end_window.final", use.on[-1] <= last.on[-1] * may_end[-1])
    _changes(load, model, use, kw)
    _uses(load, model, use)
    if figures.variable_cost:
        magnitude = model.variable("magnitude")
        model.require("magnitude.up", magnitude >= kw)
        model.require("magnitude.down", magnitude >= -kw)
        model.add_cost(figures.variable_cost * model.grid.hours @ magnitude)
    for store, per_kwh in figures.feeds.items():
        model.flows.made[store].append(per_kwh * kw)
    if figures.markets:
        _trades(load, model, use, kw)


def _slack_if_in_use(load: FlexibleLoad, model: Model, constraint: SoftConstraint) -> Variable | float:
    """The row is hard, unless a use from before the plan may leave no way to keep it."""
    return model.slack(constraint) if load.state(model.snapshot).on else 0.0


def _numbered(load: FlexibleLoad, model: Model, name: str, binaries: list[Variable]) -> None:
    """The setpoint `name` is the number, from 1, of the binary that is set, or 0 if none is."""
    chosen = model.total([number * binary for number, binary in enumerate(binaries, 1)])
    model.decoding.derived[load.name, name] = lambda: model.value(chosen)
    for number, binary in enumerate(binaries, 1):
        model.decoding.hints.append((binary, partial(was_equal, load.name, name, number)))


def _states(load: FlexibleLoad, model: Model, use: Switch) -> list[Switch]:
    figures, grid = load.figures, model.grid
    if len(figures.states) == 1:
        return [use]
    switches = []
    for number, state in enumerate(figures.states, 1):
        with model.prefixed(f"state_{number}"):
            switches.append(switched(state.holding, load.held_state(model.snapshot, number), model))
    in_state = [state.on for state in switches]
    model.require("one_state", model.total(in_state) == use.on)
    _numbered(load, model, "state", in_state)
    if figures.in_order:
        model.require("state_1.order", switches[0].start == use.start)
        for number, (earlier, later) in enumerate(pairwise(switches), 2):
            model.require(f"state_{number}.order", later.start <= earlier.stop)
    if load.must_close(model.snapshot):
        for number, state in enumerate(figures.states, 1):
            in_time = grid.starts + state.holding.min_run <= grid.end + 1e-6
            model.require(f"state_{number}.in_time", switches[number - 1].start <= in_time * 1.0)
    return switches


def _within(model: Model, rule: str, change: Expression, most: Expression) -> None:
    model.require(f"{rule}.up", change <= most)
    model.require(f"{rule}.down", -change <= most)


def _changes(load: FlexibleLoad, model: Model, use: Switch, kw: Variable) -> None:
    """With change[t] = power[t] − power[t−1], and `span` the whole range of the power:

    gradients.up, .down         ± change ≤ at_start · start + within · (on − start) + at_end · stop
    gradients.final.up, .down   ± power[end] ≤ at_end
    modulates.up, .down         ± change ≤ span · (modulates + start + stop)
    modulates.in_use            modulates ≤ on − start
    modulations                 count[t] ≥ count[t−1] + modulates[t] − most · start[t], with count ≤ most
    """
    figures, state = load.figures, load.state(model.snapshot)
    change = kw - model.before(kw, state.power)
    at_start, within, at_end = np.minimum(figures.largest_change, load.span)
    if min(figures.largest_change) < load.span:
        allowed = at_start * use.start + within * (use.on - use.start) + at_end * use.stop
        _within(model, "gradients", change, allowed + _slack_if_in_use(load, model, load.too_steep))
        if load.must_close(model.snapshot):
            _within(model, "gradients.final", kw[-1], at_end)
    if (most := figures.modulations) is None:
        return
    modulates, count = model.binary("modulates", float(most > 0)), model.variable("modulations", 0, most)
    _within(model, "modulates", change, load.span * (modulates + use.start + use.stop))
    model.require("modulates.in_use", modulates <= use.on - use.start)
    earlier = model.before(count, state.modulations)
    model.require("modulations", count >= earlier + modulates - most * use.start)


def _uses(load: FlexibleLoad, model: Model, use: Switch) -> None:
    """Starts are counted over each period or moving window, with those from before the plan.

    uses.max     Σ start ≤ most      each row has the last step of its period
    uses.min_N   Σ start ≥ least     soft; for each period N that ends within the plan
    used         start[t] ≤ used     the cost is fixed_cost · used, if the load has never been used
    """
    uses, tallies = load.figures.uses, load.tallies(model.snapshot)
    counts = sums(tallies.first, tallies.after, len(model.grid)) @ use.start
    if uses.most is not None:
        model.require(
            "uses.max", counts <= np.maximum(uses.most - tallies.before, 0), steps=tallies.after - 1
        )
    for period in np.flatnonzero(tallies.closes <= model.grid.end) if uses.least else ():
        count = counts[period] + tallies.before[period]
        model.require(f"uses.min_{period}", count >= uses.least - model.slack_once(load.too_few))
    if load.figures.fixed_cost and not load.state(model.snapshot).uses:
        used = model.variable("used", 0, 1, size=1)
        model.require("used", use.start <= used)
        model.add_cost(load.figures.fixed_cost * used[0])


def _trades(load: FlexibleLoad, model: Model, use: Switch, kw: Variable) -> None:
    """Each use is traded on one market m, at a power that is constant within each of the market's blocks.

    MARKET.power.min, .max    low · on_m ≤ power_m ≤ high · on_m
    MARKET.whole_use          on_m[t] − on_m[t−1] ≤ start[t]
    MARKET.block.up, .down    ± (power_m[t] − power_m[t−1]) ≤ deviation_m[t]     within a block
    one_market                Σ on_m = on
    traded                    Σ power_m = power
    as_traded                 Σ deviation_m ≤ 0

    The cost is Σ premium_m[t] · h[t] · power_m[t].
    """
    snapshot, state, markets = model.snapshot, load.state(model.snapshot), load.figures.markets
    chosen = [model.binary(f"{market.name}.on") for market in markets]
    deviations = [model.variable(f"{market.name}.deviation") for market in markets]
    parts = [model.variable(f"{market.name}.power", load.lows.min(), load.highs.max()) for market in markets]
    for index, (market, on, part) in enumerate(zip(markets, chosen, parts, strict=True)):
        carried, within_block = state.market == index + 1, market.within_block(snapshot) * 1.0
        change = cp.multiply(within_block, part - model.before(part, state.power * carried))
        with model.prefixed(market.name):
            model.require("power.min", part >= load.lows[1:].min() * on)
            model.require("power.max", part <= load.highs[1:].max() * on)
            model.require("whole_use", on - model.before(on, carried) <= use.start)
            _within(model, "block", change, deviations[index])
        model.add_cost((market.premium(snapshot) * model.grid.hours) @ part)
    model.require("one_market", model.total(chosen) == use.on)
    model.require("traded", model.total(parts) == kw)
    model.require("as_traded", model.total(deviations) <= _slack_if_in_use(load, model, load.off_trade))
    _numbered(load, model, "market", chosen)
