from functools import partial

import cvxpy as cp
import numpy as np

from ehms.assets.parts.switching.formulation import switch
from ehms.assets.stepped.physics import SteppedProcess
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate, was_equal
from ehms.series.grid import Array


@formulate.register
def formulate_stepped(process: SteppedProcess, model: Model) -> None:
    on = switch(process, model).on
    chosen = [on] if len(process.states) == 1 else [model.binary() for _ in process.states]

    def by_state(values: Array) -> Expression:
        terms = [(value - values[0]) * own for value, own in zip(values[1:], chosen, strict=True)]
        return model.total([*terms, values[0]])

    if len(chosen) > 1:
        model.require(model.total(chosen) == on)
        for number, own in enumerate(chosen, 1):
            model.decoding.hints.append((own, partial(was_equal, process.name, "state", number)))
    for flows, totals in ((process.takes, model.flows.taken), (process.makes, model.flows.made)):
        for store, values in flows.items():
            totals[store].append(by_state(values))
    model.loads.power[process.name] = by_state(process.kw)
    numbers = by_state(np.arange(len(chosen) + 1.0))
    model.decoding.derived[process.name, "state"] = lambda: model.value(numbers)
    for own in chosen if process.makes else ():
        # Whole totals let the solver see how coarsely the day's output can be made up.
        model.require(model.variable(0, len(model.grid), size=1, integer=True) == cp.sum(own))
