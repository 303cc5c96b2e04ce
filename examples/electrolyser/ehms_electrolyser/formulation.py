import numpy as np

from ehms.assets.parts.switching.formulation import switch
from ehms.plugin.model import Model, formulate
from ehms_electrolyser.physics import Electrolyser


@formulate.register
def formulate_electrolyser(electrolyser: Electrolyser, model: Model) -> None:
    """`switch` adds on[t] and start[t], with the rows for minimum runs, rests and windows.

    least_rate   rate[t] ≥ least_rate · producing[t]
    most_rate    rate[t] ≤ most_rate · producing[t]
    warm_up      producing[t] + start[s] ≤ 1    for each step s that began less than warm_up before t
    is_on        producing[t] ≤ on[t]
    """
    stack, grid, state = electrolyser.stack, model.grid, electrolyser.state(model.snapshot)
    machine = switch(electrolyser, model)

    # A run from before the plan may still be warming up.
    warm_from = state.since + stack.warm_up - model.snapshot.lateness if state.on and state.since else 0.0
    producing = model.binary("producing", grid.starts >= warm_from)
    rate = model.setpoints[electrolyser.name]["rate"] = model.variable("rate", 0, stack.most_rate)
    model.require("least_rate", rate >= stack.least_rate * producing)
    model.require("most_rate", rate <= stack.most_rate * producing)
    model.require("is_on", producing <= machine.on)

    ago = grid.starts[:, None] - grid.starts[None, :]
    steps, starts = np.nonzero((ago >= 0) & (ago < stack.warm_up))
    if len(steps):
        model.require("warm_up", producing[steps] + machine.start[starts] <= 1, steps=steps)

    model.flows.made[electrolyser.store].append(rate)
    heating_kw = stack.heating_kw * (machine.on - producing)
    model.loads.power[electrolyser.name] = stack.kwh_per_unit * rate + heating_kw
