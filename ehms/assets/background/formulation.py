"""A load that cannot be controlled. Its power is its forecast, so it has no variables and no rows."""

from ehms.assets.background.physics import Background
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_background(load: Background, model: Model) -> None:
    model.loads.power[load.name] = model.snapshot.series[load.name]["power"]
