"""Caps on the meter's power, under `connection_limit.` and `utility_limit.`. `meter.caps` has their rows.

The connection limit is on the meter's power plus what assets draw above their mean for a part of a step.
"""

from functools import partial

import cvxpy as cp
import numpy as np

from ehms.assets.meter.caps import CappedLoad, keep_under
from ehms.assets.meter.combinations import Machines
from ehms.assets.meter.physics import peak_margin
from ehms.domain.soft_constraint import Rank
from ehms.plugin.model import Model, formulate
from ehms.tariff.limits.physics import PowerLimits, limited_kw, sees_peaks


@formulate.register
def formulate_limits(limits: PowerLimits, model: Model) -> None:
    for constraint, kw in limits.caps(model.snapshot):
        is_connection, power = constraint.rank is Rank.CONNECTION, model.meter.grid_kw
        if model.loads.above_mean and (counts := sees_peaks(constraint, model.grid)).any():
            power = power + cp.multiply(counts, model.total(list(model.loads.above_mean.values())))
        model.meter.cap_kw = np.minimum(model.meter.cap_kw, kw)
        load = CappedLoad(power, partial(limited_kw, constraint), Machines.of_site(model))
        with model.prefixed("connection_limit" if is_connection else "utility_limit"):
            keep_under(model, constraint, load, kw, peak_margin(model.snapshot, 0.0))
