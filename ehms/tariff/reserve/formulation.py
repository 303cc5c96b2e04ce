import cvxpy as cp
import numpy as np

from ehms.plugin.model import Model, formulate
from ehms.tariff.reserve.physics import Reserve


@formulate.register
def formulate_reserve(reserve: Reserve, model: Model) -> None:
    snapshot, call = model.snapshot, reserve.state(model.snapshot).call
    (block, committed), called = reserve.blocks(snapshot), reserve.called(snapshot)
    is_open = np.isnan(committed)
    # While a call uses the room up, nothing more is offered.
    most = np.where(np.bincount(block, called) > 0, 0, reserve.most_kw)
    offers = model.variable(np.nan_to_num(committed), np.where(is_open, most, committed), size=len(committed))
    offer, headroom = offers[block], model.total([model.loads.headroom[name] for name in reserve.providers])
    lacking = model.slack(reserve.not_held, np.nan_to_num(committed)[block])
    model.require(cp.multiply(~called * (1 + snapshot.margin * is_open[block]), offer) <= headroom + lacking)
    model.add_cost(-(reserve.price(snapshot) * model.grid.hours) @ offer)
    model.decoding.derived[reserve.name, "offer"] = lambda: offer.value
    if call and call.cap_kw is not None and called.any():
        excess = model.slack(reserve.not_delivered, np.where(called, np.inf, 0))
        model.require(model.meter.grid_kw[called] <= call.cap_kw + excess[called])
