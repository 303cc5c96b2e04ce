import numpy as np

from ehms.assets.meter.physics import Meter
from ehms.core.model import Model, formulate


@formulate.register
def formulate_meter(meter: Meter, model: Model) -> None:
    model.grid_kw = model.variable(-np.inf, np.inf)
    model.require(model.grid_kw == model.total([*model.power.values(), meter.unexplained_kw(model.snapshot)]))
