"""The set-up of a unit with changeovers, as a flow from product to product.

to_Q.from_P[t] is 1 if the unit comes from P for a job of Q that starts in step t. That changeover takes the
last steps before t that lie in a window. The jobs' starts decide all these variables, so none is an integer.

Under `UNIT.set_up.`, with entering and leaving as the sums of the changeovers to and from a product:

    P.balance     is[t] = is[t−1] + entering[t] − leaving[t]     a changeover leaves as it begins
    P.needed      the jobs and setups of P in progress ≤ is
    P.attached    entering ≤ the jobs of P that start           no changeover without a job
    P.entered     times[t] = times[t−1] + entering[t]
    P.order_N     started[t] ≤ the number of orders in that class · times[t]

The last two are for the products that the unit is not set up for at first. They rule out no plan, but without
them the LP relaxation would keep a part of the unit set up for each product, and hardly ever change over.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ehms.assets.route.jobs import Jobs, Starts, Usage
from ehms.assets.route.list_scheduling import Operation, SetUp
from ehms.assets.route.plant import Unit
from ehms.assets.route.work import amounts_in_turn
from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.grid import Array


def formulate_changeovers(unit: Unit, jobs: Jobs, usage: Usage, model: Model) -> Expression:
    """Returns, for each step, whether the unit is between two set-ups."""
    initial, size = jobs.initial, len(model.grid)
    first = initial.shop.units[unit.name].product
    by_product: dict[str, list[Starts]] = {}
    for starts in jobs:
        if starts.pool == (unit,) and (product := starts.operation.product):
            by_product.setdefault(product, []).append(starts)
    set_up = jobs.set_ups[unit,] = SetUp(first, {})
    entering: dict[str | None, list[Expression]] = {product: [] for product in (first, *by_product)}
    leaving: dict[str | None, list[Expression]] = {product: [] for product in entering}
    for after, options in by_product.items():
        possible = np.unique(np.concatenate([starts.operation.starts for starts in options]))
        for before in (before for before in entering if before != after):
            work = unit.changeover(before, after)
            length = jobs.route.steps.count(work.seconds)
            changeover = set_up.changeovers[before, after] = Operation(
                (unit,), initial.first_start((unit,)), size - max(length, 1), length, length,
                (work.kw - unit.standby_kw) * bool(length), initial.is_open[unit],
                amounts=amounts_in_turn([work], jobs.route.steps),
            )  # fmt: skip
            if len(steps := possible[changeover.latest(possible) >= 0]):
                changes = model.variable(f"to_{after}.from_{before or ''}", 0, 1, steps=steps)
                begins = changeover.latest(steps)
                entering[after].append(_into(steps, size) @ changes)
                leaving[before].append(_into(changeover.starts[begins], size) @ changes)
                usage.add_starts([work], unit, changeover, _into(begins, len(changeover.starts)), changes)
    states = []
    for product in entering:
        with model.prefixed(product or "unknown"):
            state, entered = model.variable("is", 0, 1), model.total(entering[product])
            gain = entered - model.total(leaving[product])
            model.require("balance", state == model.before(state, float(product == first)) + gain)
            if product in by_product:
                _serve(by_product[product], state, entered, product == first, model)
            states.append(state)
    return 1 - model.total(states)


def _serve(
    options: list[Starts], state: Expression, entering: Expression, is_first: bool, model: Model
) -> None:
    started = model.total([starts.so_far for starts in options])
    model.require("needed", model.total([starts.busy for starts in options]) <= state)
    model.require("attached", entering <= started - model.before(started, 0))
    if not is_first:
        entered = model.variable("times", 0, sum(len(starts.numbers) for starts in options))
        model.require("entered", entered == model.before(entered, 0) + entering)
        for starts in options:
            model.require(f"order_{starts.numbers[0]}", starts.so_far <= len(starts.numbers) * entered)


def _into(rows: Array, size: int) -> Any:
    """The matrix that adds each entry of a vector to one of so many rows."""
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
