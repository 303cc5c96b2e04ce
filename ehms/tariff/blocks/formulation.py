"""A price in tiers on the energy of each period p. Its rows are those of `tariff.tiers`.

    kwh_p = (the energy before the plan + Σ the hours of step t that count in p · bought[t]) / share_p

    cost   Σ share_p · (tiers(kwh_p) − tiers(the energy before the plan / share_p))

share_p is 1, unless the thresholds shrink to the part of the period that is billed.
"""

import numpy as np
import scipy.sparse as sp

from ehms.plugin.model import Model, formulate
from ehms.tariff.blocks.physics import Blocks
from ehms.tariff.periods import overlaps
from ehms.tariff.tiers.formulation import tiered_cost


@formulate.register
def formulate_blocks(blocks: Blocks, model: Model) -> None:
    counting = blocks.counting(model.snapshot)
    hours = overlaps(counting.periods, model.grid)
    adding = sp.diags_array(1 / counting.shares) @ hours @ sp.diags_array(counting.counted)
    earlier = counting.earlier_kwh / counting.shares
    kwh, most = (
        adding @ kw + earlier for kw in (model.meter.bought_kw, np.maximum(model.meter.grid_range[1], 0))
    )
    cost = tiered_cost(model, blocks.tiers, kwh, most) - blocks.tiers.cost(earlier)
    model.add_cost(counting.shares @ cost)
