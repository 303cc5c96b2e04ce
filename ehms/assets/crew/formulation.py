"""A crew that machines share.

people   Σ the people that each machine needs ≤ the people present     soft
"""

from ehms.assets.crew.physics import Crew
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_crew(crew: Crew, model: Model) -> None:
    working = model.total(model.flows.taken[crew.name])
    model.require("people", working <= crew.people(model.snapshot) + model.slack(crew.too_few))
