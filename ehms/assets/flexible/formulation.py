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
    kw = model.setpoints[load.name]["power"] = model.variable(load.lows.min(), load.highs.max())
    model.loads.power[load.name] = kw
    states, may_end = _states(load, model, use), load.may_end(snapshot)
    model.require(
        kw >= model.total([low * state.on for low, state in zip(load.lows[1:], states, strict=True)]),
        kw <= model.total([high * state.on for high, state in zip(load.highs[1:], states, strict=True)]),
        use.start <= load.may_start(snapshot) * 1.0,
    )
    if figures.in_order or not may_end.all():
        last = states[-1] if figures.in_order else use
        model.require(
            use.stop - cp.multiply(may_end[:-1], last.stop) <= _leeway(load, model, load.broken_off)
        )
        if load.must_close(snapshot):
            model.require(use.on[-1] <= last.on[-1] * may_end[-1])
    _changes(load, model, use, kw)
    _uses(load, model, use)
    if figures.variable_cost:
        size = model.variable()
        model.require(size >= kw, size >= -kw)
        model.add_cost(figures.variable_cost * model.grid.hours @ size)
    for store, per_kwh in figures.feeds.items():
        model.flows.made[store].append(per_kwh * kw)
    if figures.markets:
        _trades(load, model, use, kw)


def _leeway(load: FlexibleLoad, model: Model, constraint: SoftConstraint) -> Variable | float:
    """Only a use from before the plan excuses a miss."""
    return model.slack(constraint) if load.state(model.snapshot).on else 0.0


def _numbered(load: FlexibleLoad, model: Model, name: str, chosen: list[Variable]) -> None:
    """Make a setpoint of which of these binaries is set."""
    number = model.total([number * own for number, own in enumerate(chosen, 1)])
    model.decoding.derived[load.name, name] = lambda: model.value(number)
    model.decoding.hints += [(own, partial(was_equal, load.name, name, n)) for n, own in enumerate(chosen, 1)]


def _states(load: FlexibleLoad, model: Model, use: Switch) -> list[Switch]:
    figures, grid = load.figures, model.grid
    if len(figures.states) == 1:
        return [use]
    states = [
        switched(state.holding, load.held_state(model.snapshot, number), model)
        for number, state in enumerate(figures.states, 1)
    ]
    model.require(model.total([state.on for state in states]) == use.on)
    _numbered(load, model, "state", [state.on for state in states])
    if figures.in_order:
        model.require(states[0].start == use.start, *(b.start <= a.stop for a, b in pairwise(states)))
    for state, own in zip(figures.states, states, strict=True) if load.must_close(model.snapshot) else ():
        model.require(own.start <= (grid.starts + state.holding.min_run <= grid.end + 1e-6) * 1.0)
    return states


def _changes(load: FlexibleLoad, model: Model, use: Switch, kw: Variable) -> None:
    figures, state = load.figures, load.state(model.snapshot)
    change = kw - model.before(kw, state.power)

    def at_most(size: Expression) -> None:
        model.require(change <= size, -change <= size)

    at_start, within, at_end = np.minimum(figures.largest_change, load.span)
    if min(figures.largest_change) < load.span:
        allowed = at_start * use.start + within * (use.on - use.start) + at_end * use.stop
        at_most(allowed + _leeway(load, model, load.too_steep))
        if load.must_close(model.snapshot):
            model.require(kw[-1] <= at_end, -kw[-1] <= at_end)
    if (most := figures.modulations) is None:
        return
    modulates, count = model.binary(float(most > 0)), model.variable(0, most)
    at_most(load.span * (modulates + use.start + use.stop))
    model.require(
        modulates <= use.on - use.start,
        count >= model.before(count, state.modulations) + modulates - most * use.start,
    )


def _uses(load: FlexibleLoad, model: Model, use: Switch) -> None:
    uses, tallies = load.figures.uses, load.tallies(model.snapshot)
    counts = sums(tallies.first, tallies.after, len(model.grid)) @ use.start
    if uses.most is not None:
        model.require(counts <= np.maximum(uses.most - tallies.before, 0))
    for period in np.flatnonzero(tallies.closes <= model.grid.end) if uses.least else ():
        model.require(counts[period] + tallies.before[period] >= uses.least - model.slack_once(load.too_few))
    if load.figures.fixed_cost and not load.state(model.snapshot).uses:
        used = model.variable(0, 1, size=1)
        model.require(use.start <= used)
        model.add_cost(load.figures.fixed_cost * used[0])


def _trades(load: FlexibleLoad, model: Model, use: Switch, kw: Variable) -> None:
    snapshot, state, markets = model.snapshot, load.state(model.snapshot), load.figures.markets
    chosen, departures = [model.binary() for _ in markets], [model.variable() for _ in markets]
    parts = [model.variable(load.lows.min(), load.highs.max()) for _ in markets]
    for number, (market, on, part, off) in enumerate(zip(markets, chosen, parts, departures, strict=True), 1):
        carried, within_block = state.market == number, market.within_block(snapshot) * 1.0
        change = cp.multiply(within_block, part - model.before(part, state.power * carried))
        model.require(
            part >= load.lows[1:].min() * on,
            part <= load.highs[1:].max() * on,
            on - model.before(on, carried) <= use.start,
            change <= off,
            -change <= off,
        )
        model.add_cost((market.premium(snapshot) * model.grid.hours) @ part)
    model.require(
        model.total(chosen) == use.on,
        model.total(parts) == kw,
        model.total(departures) <= _leeway(load, model, load.off_trade),
    )
    _numbered(load, model, "market", chosen)
