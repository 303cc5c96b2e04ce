"""Generation, which needs no rows. If it can be curtailed, 0 ≤ curtailed ≤ available.

power   curtailed − available
cost    curtailment_cost · Σ h[t] · curtailed[t]
"""

import numpy as np

from ehms.assets.generator.physics import Generator
from ehms.plugin.model import Model, formulate

# A token cost for each curtailed kWh, so that nothing is curtailed where that gains nothing.
_TOKEN_COST = 1e-6


@formulate.register
def formulate_generator(generator: Generator, model: Model) -> None:
    available = generator.available(model.snapshot)
    if not generator.setpoints:
        model.loads.power[generator.name] = -available
        return
    curtailed = model.variable("curtailed", 0, available * ~model.snapshot.resting(generator.name))
    model.loads.power[generator.name] = curtailed - available
    model.add_cost(((generator.curtailment_cost or _TOKEN_COST) * model.grid.hours) @ curtailed)
    model.decoding.derived[generator.name, "curtailed"] = lambda: (curtailed.value > 1e-7) * 1.0
    model.decoding.derived[generator.name, "limit"] = lambda: np.maximum(available - curtailed.value, 0)
