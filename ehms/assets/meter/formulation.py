import numpy as np

from ehms.assets.meter.physics import Meter
from ehms.core.model import Model, formulate


@formulate.register
def formulate_meter(meter: Meter, model: Model) -> None:
    model.grid_kw = model.variable(-np.inf, np.inf)
    explained = model.total([np.zeros(len(model.grid)), *model.power.values()])
    model.require(
        model.grid_kw == (1 + meter.gain(model.snapshot)) * explained + meter.unexplained_kw(model.snapshot)
    )
    model.grid_range = meter.whole_range(model.snapshot)
