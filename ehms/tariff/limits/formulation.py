"""Caps on the meter's power, under `connection_limit.` and `utility_limit.`, in the steps that have one.

    cap          power + clearance ≤ cap + excess     `excess` is the slack
    worst        excess[t] ≤ worst                    `worst` is a slack too
    margin.cap   power ≤ cap − margin                 soft

`clearance` is what earlier rounds found the model to underestimate. Each cap also gets the valid inequalities
of `meter.combinations`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ehms.assets.meter.combinations import fit_under
from ehms.assets.meter.physics import peak_margin
from ehms.domain.linearisation import Mode
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array
from ehms.tariff.limits.physics import PowerLimits


@formulate.register
def formulate_limits(limits: PowerLimits, model: Model) -> None:
    for constraint, kw in limits.caps(model.snapshot):
        with model.prefixed("connection_limit" if constraint.rank is Rank.CONNECTION else "utility_limit"):
            _cap(model, constraint, kw)


def _cap(model: Model, constraint: SoftConstraint, kw: Array) -> None:
    capped, model.meter.cap_kw = np.isfinite(kw), np.minimum(model.meter.cap_kw, kw)
    steps = np.flatnonzero(capped)
    power, excess = model.meter.grid_kw[capped], model.slack(constraint, np.where(capped, np.inf, 0))
    # The worst step counts as well, so that an excess that cannot be avoided is spread thin.
    worst = model.slack_once(replace(constraint, rule=f"worst {constraint.rule}"))
    linearisation = model.linearisation
    clearance = (
        0.0 if linearisation.mode is Mode.BOUND else linearisation.refinements.get(constraint.key, 0.0)
    )
    model.require("cap", power + clearance <= kw[capped] + excess[capped], steps=steps)
    model.require("worst", excess[capped] <= worst, steps=steps)
    fit_under(model, kw, excess)
    if model.approximation.refiners:
        model.approximation.refiners.append(partial(_keep_clear, model, constraint, kw, excess))
    if model.snapshot.margin:
        # However large the measured error is, the margin leaves the plant half of the limit.
        margin = np.minimum(peak_margin(model.snapshot, kw), kw * max(model.snapshot.margin, 0.5))[capped]
        lowered, slack = kw.copy(), model.slack(constraint.margin)
        lowered[capped] -= margin
        with model.prefixed("margin"):
            model.require("cap", power <= lowered[capped] + slack[capped], steps=steps)
            fit_under(model, lowered, slack)


def _keep_clear(
    model: Model, constraint: SoftConstraint, kw: Array, excess: Variable, result: SimulationResult
) -> None:
    """Where the plant draws more than the model said, the next round stays further below the limit."""
    unforeseen = float((result.meter.grid_kw - kw - excess.value).max())
    if unforeseen > 0 and model.linearisation.round:
        model.linearisation.refinements[constraint.key] = (
            model.linearisation.refinements.get(constraint.key, 0.0) + 1.5 * unforeseen
        )
