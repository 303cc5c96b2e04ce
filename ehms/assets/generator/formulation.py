import numpy as np

from ehms.assets.generator.physics import Generator
from ehms.plugin.model import Model, formulate

# Per kWh. Where it costs nothing either way, the sun is not thrown away.
_RELUCTANCE = 1e-6


@formulate.register
def formulate_generator(generator: Generator, model: Model) -> None:
    available = generator.available(model.snapshot)
    if not generator.setpoints:
        model.loads.power[generator.name] = -available
        return
    spilt = model.variable(0, available * ~model.snapshot.resting(generator.name))
    model.loads.power[generator.name] = spilt - available
    model.add_cost(((generator.curtailment_cost or _RELUCTANCE) * model.grid.hours) @ spilt)
    model.decoding.derived[generator.name, "curtailed"] = lambda: (spilt.value > 1e-7) * 1.0
    model.decoding.derived[generator.name, "limit"] = lambda: np.maximum(available - spilt.value, 0)
