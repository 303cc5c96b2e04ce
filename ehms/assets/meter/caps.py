"""The rows that keep a load under a cap, in the steps that have one. The site and its circuits share them.

    cap          load + clearance ≤ cap + excess     `excess` is the slack
    worst        excess[t] ≤ worst                   `worst` is a slack too
    margin.cap   load ≤ cap − margin                 soft

`clearance` is what earlier rounds found the model to underestimate. A cap also gets the valid inequalities
of `combinations`, if it is on the power of machines.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ehms.assets.meter.combinations import Machines, fit_under
from ehms.assets.meter.physics import worst
from ehms.domain.linearisation import Mode
from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import SoftConstraint
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model
from ehms.series.grid import Array

# However large the measured error is, the margin leaves the plant this share of a cap.
_LEFT_BY_MARGIN = 0.5


@dataclass(frozen=True, eq=False)
class CappedLoad:
    modelled: Expression
    simulated: Callable[[SimulationResult], Array]
    machines: Machines | None = None


def keep_under(
    model: Model, constraint: SoftConstraint, load: CappedLoad, cap: Array, error: Array | float = 0.0
) -> None:
    """`cap` is infinite where there is none. The margin is the site's share of it, or the `error` if more."""
    capped, share = np.isfinite(cap), model.snapshot.margin
    steps = np.flatnonzero(capped)
    modelled, excess = load.modelled[capped], model.slack(constraint, np.where(capped, np.inf, 0))
    most = model.slack_once(worst(constraint))
    linearisation = model.linearisation
    clearance = (
        0.0 if linearisation.mode is Mode.BOUND else linearisation.refinements.get(constraint.key, 0.0)
    )
    model.require("cap", modelled + clearance <= cap[capped] + excess[capped], steps=steps)
    model.require("worst", excess[capped] <= most, steps=steps)
    if load.machines:
        fit_under(model, cap, excess, load.machines)
    if model.approximation.refiners:
        model.approximation.refiners.append(partial(_keep_clear, model, constraint, load, cap, excess))
    if share:
        margin = np.minimum(np.maximum(share * cap, error), cap * max(share, 1 - _LEFT_BY_MARGIN))[capped]
        lowered, slack = cap.copy(), model.slack(constraint.margin)
        lowered[capped] -= margin
        with model.prefixed("margin"):
            model.require("cap", modelled <= lowered[capped] + slack[capped], steps=steps)
            if load.machines:
                fit_under(model, lowered, slack, load.machines)


def _keep_clear(
    model: Model,
    constraint: SoftConstraint,
    load: CappedLoad,
    cap: Array,
    excess: Variable,
    result: SimulationResult,
) -> None:
    """Where the plant draws more than the model said, the next round stays further below the limit."""
    unforeseen = float((load.simulated(result) - cap - excess.value).max())
    if unforeseen > 0 and model.linearisation.round:
        model.linearisation.refinements[constraint.key] = (
            model.linearisation.refinements.get(constraint.key, 0.0) + 1.5 * unforeseen
        )
