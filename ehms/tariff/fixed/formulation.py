"""A fixed charge is a constant in the objective."""

from ehms.plugin.model import Model, formulate
from ehms.tariff.fixed.physics import FixedCharge


@formulate.register
def formulate_fixed(charge: FixedCharge, model: Model) -> None:
    model.add_cost(charge.cost(model.snapshot))
