from ehms.plugin.model import Model, formulate
from ehms.tariff.energy.physics import PerKwh


@formulate.register
def formulate_per_kwh(charge: PerKwh, model: Model) -> None:
    model.costs.append((charge.price(model.snapshot) * model.grid.hours) @ model.bought_kw)
