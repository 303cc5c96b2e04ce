"""The meter, whose reading is positive while the site buys.

    balance   power = (1 + gain) · Σ the power of each asset + unexplained

`gain` and `unexplained` correct the model by what the meter has been measuring.
"""

import numpy as np

from ehms.assets.meter.physics import Meter
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_meter(meter: Meter, model: Model) -> None:
    model.meter.grid_kw = model.variable("power", -np.inf)
    explained = model.total([np.zeros(len(model.grid)), *model.loads.power.values()])
    factor, unexplained = 1 + meter.gain(model.snapshot), meter.unexplained_kw(model.snapshot)
    model.require("balance", model.meter.grid_kw == factor * explained + unexplained)
    least = sum(asset.power_range(model.snapshot)[0] for asset in meter.assets)
    model.meter.least_kw, model.meter.per_kw = factor * least + unexplained, factor
    model.meter.grid_range = meter.whole_range(model.snapshot)
