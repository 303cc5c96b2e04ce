from dataclasses import replace

import numpy as np

from ehms.core.model import Model, formulate
from ehms.tariff.limits.physics import PowerLimits


@formulate.register
def formulate_limits(limits: PowerLimits, model: Model) -> None:
    for wish, kw in limits.caps(model.snapshot):
        capped = np.isfinite(kw)
        power, excess = model.grid_kw[capped], model.slack(wish, np.where(capped, np.inf, 0))
        # The worst step counts as well, so that an excess that cannot be avoided is spread thin.
        worst = model.slack_once(replace(wish, rule=f"worst {wish.rule}"))
        model.require(power <= kw[capped] + excess[capped], excess[capped] <= worst)
        if model.snapshot.margin:
            model.require(
                power <= kw[capped] * (1 - model.snapshot.margin) + model.slack(model.margin(wish))[capped]
            )
