"""Splits the meter's power into what is bought and what is sold, on a site that can generate.

    balance   bought − sold = power
    limit     − power ≤ limit     soft; limit.margin keeps a margin from it

    cost      − Σ price[t] · h[t] · sold[t]

Where selling pays more than buying costs, the solver would do both at once. A binary `buying` stops it:

    net       net = power                     the search rounds `buying` by its sign
    buying    bought ≤ its most · buying
    selling   sold ≤ its most · (1 − buying)     selling.limit has the limit for its most, and is soft
    surplus   sold ≤ − Σ the power of each asset while the site sells     see `_most_surplus`
"""

import cvxpy as cp
import numpy as np

from ehms.assets.meter.physics import METER
from ehms.milp.model import Expression, Variable
from ehms.plugin.capabilities import WorksInLots
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array
from ehms.tariff.export.physics import Export


@formulate.register
def formulate_export(export: Export, model: Model) -> None:
    model.meter.bought_kw = model.meter.grid_kw
    if not export.generates:
        return
    least, most = model.meter.grid_range
    most_sold, most_bought, price = np.maximum(-least, 0), np.maximum(most, 0), export.price(model.snapshot)
    with model.milp.owned_by(METER):
        bought, sold = model.variable("bought", 0, most_bought), model.variable("sold", 0, most_sold)
    model.meter.bought_kw = bought
    model.require("balance", bought - sold == model.meter.grid_kw)
    model.add_cost(-(price * model.grid.hours) @ sold)
    selling_pays_more = price > model.linearisation.around.bill.price + 1e-12
    steps = np.flatnonzero(selling_pays_more & (most_sold > 0) & (most_bought > 0))
    excess = model.slack(export.over_limit) if np.isfinite(export.limit_kw) else None
    if len(steps):
        buying = model.variable("buying", 0, 1, steps=steps, integer=True)
        net = model.variable("net", -np.inf, steps=steps)
        model.milp.indicators.append((buying, net))
        model.require("net", net == model.meter.grid_kw[steps], steps=steps)
        model.require("buying", bought[steps] <= cp.multiply(most_bought[steps], buying), steps=steps)
        model.require("selling", sold[steps] <= cp.multiply(most_sold[steps], 1 - buying), steps=steps)
        if not model.linearisation.has_feeder:
            model.require("surplus", sold[steps] <= _most_surplus(export, model, steps, buying), steps=steps)
        if excess is not None:
            allowed_kw = export.limit_kw * (1 - buying) + excess[steps]
            model.require("selling.limit", sold[steps] <= allowed_kw, steps=steps)
    if excess is not None:
        model.require("limit", -model.meter.grid_kw <= export.limit_kw + excess)
        if margin := model.snapshot.margin * export.limit_kw:
            slack = model.slack(export.over_limit.margin)
            model.require("limit.margin", -model.meter.grid_kw <= export.limit_kw - margin + slack)


def _most_surplus(export: Export, model: Model, steps: Array, buying: Variable) -> Expression:
    """The most that can be sold. It cuts off no plan, but tightens the LP relaxation.

    A fractional `buying` stands for buying in one part of a step and selling in the rest. Each asset must
    keep to its ratings in both parts, so the share of its power in the selling part has these bounds:

    ASSET.least       while_selling ≥ its least power · (1 − buying)
    ASSET.most        while_selling ≥ its power − its most power · buying
    ASSET.discharge   while_selling ≥ − its discharge

    Without the last, a battery would buy and sell within one step, with no loss and no wear.
    """
    snapshot, zeros, shares = model.snapshot, np.zeros(len(model.grid)), []
    for name, kw in model.loads.power.items():
        least, most = ((zeros + end)[steps] for end in export.assets[name].power_range(snapshot))
        share = cp.multiply(least, 1 - buying)
        if (most > least).any() and not isinstance(export.assets[name], WorksInLots):
            lowest, share = share, model.variable(f"{name}.while_selling", -np.inf, steps=steps)
            model.require(f"{name}.least", share >= lowest, steps=steps)
            model.require(
                f"{name}.most", share >= (kw + zeros)[steps] - cp.multiply(most, buying), steps=steps
            )
            if name in model.loads.discharge:
                model.require(f"{name}.discharge", share >= -model.loads.discharge[name][steps], steps=steps)
        shares.append(share)
    meter = export.meter
    return -(1 + meter.gain(snapshot)) * sum(shares) - cp.multiply(
        meter.unexplained_kw(snapshot)[steps], 1 - buying
    )
