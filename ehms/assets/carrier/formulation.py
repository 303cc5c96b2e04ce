"""A fuel that is bought. It has the rows of a store, and is bought at

kw = taken − made + demand + (removed − added) / h

limit   kw ≤ limit     soft

cost    Σ price[t] · h[t] · kw[t]
"""

import cvxpy as cp

from ehms.assets.carrier.physics import Fuel
from ehms.assets.store.formulation import formulate_store
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_fuel(fuel: Fuel, model: Model) -> None:
    formulate_store(fuel, model)
    taken, made, removed, added = (
        model.total(terms[fuel.name])
        for terms in (model.flows.taken, model.flows.made, model.flows.removed, model.flows.added)
    )
    kw = taken - made + fuel.demand(model.snapshot) + cp.multiply(1 / model.grid.hours, removed - added)
    model.add_cost((model.snapshot.series[fuel.name]["price"] * model.grid.hours) @ kw)
    if fuel.limit_kw is not None:
        model.require("limit", kw <= fuel.limit_kw + model.slack(fuel.over_limit))
