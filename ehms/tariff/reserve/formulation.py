"""Reserve that is offered in blocks. `offer` is fixed in the blocks that are already committed.

    held        (1 + margin) · offer[the block of t] ≤ Σ headroom[t]     over the providers, outside a call
    delivered   the meter's power ≤ the call's cap                       soft; during a call

    cost        − Σ price[t] · h[t] · offer[the block of t]

In a committed block `held` is soft and has no margin.
"""

import cvxpy as cp
import numpy as np

from ehms.plugin.model import Model, formulate
from ehms.tariff.reserve.physics import Reserve


@formulate.register
def formulate_reserve(reserve: Reserve, model: Model) -> None:
    snapshot, call = model.snapshot, reserve.state(model.snapshot).call
    (block, committed), called = reserve.blocks(snapshot), reserve.called(snapshot)
    is_open = np.isnan(committed)
    # A call uses the headroom up, so nothing new is offered in the blocks that it reaches into.
    most = np.where(np.bincount(block, called) > 0, 0, reserve.most_kw)
    offers = model.variable(
        "offer", np.nan_to_num(committed), np.where(is_open, most, committed), size=len(committed)
    )
    offer, headroom = offers[block], model.total([model.loads.headroom[name] for name in reserve.providers])
    lacking = model.slack(reserve.not_held, np.nan_to_num(committed)[block])
    needed = cp.multiply(~called * (1 + snapshot.margin * is_open[block]), offer)
    model.require("held", needed <= headroom + lacking)
    model.add_cost(-(reserve.price(snapshot) * model.grid.hours) @ offer)
    model.decoding.derived[reserve.name, "offer"] = lambda: offer.value
    if call and call.cap_kw is not None and called.any():
        excess = model.slack(reserve.not_delivered, np.where(called, np.inf, 0))
        power = model.meter.grid_kw[called]
        model.require("delivered", power <= call.cap_kw + excess[called], steps=np.flatnonzero(called))
