"""A tap changer or a capacitor bank, with an integer `position`. Mode.BOUND leaves it out.

moves.up, .down   ± (position[t] − position[t−1]) ≤ moves[t]
max_moves.day_N   Σ moves[t] ≤ what is left of max_moves     over the steps of each local day

cost              move_cost · Σ moves[t]
"""

import cvxpy as cp
import numpy as np

from ehms.domain.linearisation import Mode
from ehms.feeder.stepper.physics import Stepper
from ehms.plugin.model import Model, formulate

# Too little to matter, but it keeps a tap still while the plant is at rest and any position would do.
_TOKEN_COST = 1e-4


@formulate.register
def formulate_stepper(stepper: Stepper, model: Model) -> None:
    if model.linearisation.mode is Mode.BOUND:
        return
    steps, state = stepper.steps, stepper.state(model.snapshot)
    # The cheapest voltage is at one end of the band, so rounding towards the other end stays inside it.
    inwards = steps.raises * np.where(model.linearisation.pays_to_consume, -1, 1)
    position = model.variable("position", steps.low, steps.high, integer=True, rounding=inwards)
    model.setpoints[stepper.name]["position"] = position
    moves, change = model.variable("moves"), position - model.before(position, state.position)
    model.require("moves.up", change <= moves)
    model.require("moves.down", -change <= moves)
    model.add_cost(max(stepper.move_cost, _TOKEN_COST) * cp.sum(moves))
    if stepper.max_moves is not None:
        for index, (_, day, before) in enumerate(stepper.days(model.snapshot)):
            model.require(f"max_moves.day_{index}", (day * 1.0) @ moves <= max(stepper.max_moves - before, 0))
