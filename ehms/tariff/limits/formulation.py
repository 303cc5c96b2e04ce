from dataclasses import replace
from functools import partial

import numpy as np

from ehms.assets.meter.combinations import fit_under
from ehms.assets.meter.physics import peak_margin
from ehms.domain.linearisation import Mode
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array
from ehms.tariff.limits.physics import PowerLimits


@formulate.register
def formulate_limits(limits: PowerLimits, model: Model) -> None:
    for constraint, kw in limits.caps(model.snapshot):
        capped = np.isfinite(kw)
        power, excess = model.meter.grid_kw[capped], model.slack(constraint, np.where(capped, np.inf, 0))
        # The worst step counts as well, so that an excess that cannot be avoided is spread thin.
        worst = model.slack_once(replace(constraint, rule=f"worst {constraint.rule}"))
        clearance = (
            0.0
            if model.linearisation.mode is Mode.BOUND
            else model.linearisation.refinements.get(constraint.key, 0.0)
        )
        model.require(power + clearance <= kw[capped] + excess[capped], excess[capped] <= worst)
        fit_under(model, kw, excess)
        if model.approximation.refiners:
            model.approximation.refiners.append(partial(_keep_clear, model, constraint, kw, excess))
        if model.snapshot.margin:
            # However wild the error, the plant keeps half of the limit.
            margin = np.minimum(peak_margin(model.snapshot, kw), kw * max(model.snapshot.margin, 0.5))[capped]
            kept, spare = kw.copy(), model.slack(constraint.margin)
            kept[capped] -= margin
            model.require(power <= kept[capped] + spare[capped])
            fit_under(model, kept, spare)


def _keep_clear(
    model: Model, constraint: SoftConstraint, kw: Array, excess: Variable, result: SimulationResult
) -> None:
    """Where the plant draws more than the model said, the next round stays further below the limit."""
    unforeseen = float((result.meter.grid_kw - kw - excess.value).max())
    if unforeseen > 0 and model.linearisation.round:
        model.linearisation.refinements[constraint.key] = (
            model.linearisation.refinements.get(constraint.key, 0.0) + 1.5 * unforeseen
        )
