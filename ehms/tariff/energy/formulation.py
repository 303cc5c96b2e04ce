from ehms.core.model import Model, formulate
from ehms.tariff.energy.physics import EnergyCharge


@formulate.register
def formulate_energy(charge: EnergyCharge, model: Model) -> None:
    model.costs.append((model.snapshot.series[charge.name]["price"] * model.grid.hours) @ model.grid_kw)
