from ehms.assets.background.physics import Background
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_background(load: Background, model: Model) -> None:
    model.loads.power[load.name] = model.snapshot.series[load.name]["power"]
