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
