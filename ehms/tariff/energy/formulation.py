"""A price for each kWh that is bought.

cost   Σ price[t] · h[t] · bought[t]
"""

from ehms.plugin.model import Model, formulate
from ehms.tariff.energy.physics import PerKwh


@formulate.register
def formulate_per_kwh(charge: PerKwh, model: Model) -> None:
    model.add_cost((charge.price(model.snapshot) * model.grid.hours) @ model.meter.bought_kw)
