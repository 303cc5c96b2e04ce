"""A process with operating states. `on` comes from `parts.switching`, and each state k has a binary on_k.

one_state     Σ on_k = on
STATE.count   step_count_k = Σ on_k[t]     an integer; only if the process makes something

power         standby · (1 − on) + Σ kW_k · on_k, and likewise each flow; less the time of a start delay

`parts.phases` and `parts.changeovers` take their time out of the states, and add their own power and flows.
"""

from functools import partial

import cvxpy as cp
import numpy as np

from ehms.assets.parts.changeovers.formulation import formulate_changeovers
from ehms.assets.parts.phases.formulation import Occupancy, add_phases, note_peak
from ehms.assets.parts.switching.formulation import StartDelay, switch
from ehms.assets.stepped.physics import SteppedProcess
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate, was_equal
from ehms.series.grid import Array


@formulate.register
def formulate_stepped(process: SteppedProcess, model: Model) -> None:
    variables = switch(process, model)
    on, names = variables.on, [state.name for state in process.states]
    chosen: list[Expression] = [on] if len(names) == 1 else [model.binary(f"{name}.on") for name in names]
    if rules := process.changeovers:
        stay = process.earlier_stay(rules, model.snapshot)
        lost, changing = formulate_changeovers(rules, stay, variables, chosen, model)
        running = [in_state - time.share for in_state, time in zip(chosen, lost, strict=True)]
    else:
        delay, lost, changing = StartDelay(process, variables, model), [variables.starting(model)], []
        running = [delay.mean(name, in_state, 0, 1) for name, in_state in zip(names, chosen, strict=True)]

    def by_state(values: Array, shares: list[Expression]) -> Expression:
        terms = [(value - values[0]) * in_state for value, in_state in zip(values[1:], shares, strict=True)]
        return model.total([*terms, values[0]])

    if len(chosen) > 1:
        model.require("one_state", model.total(chosen) == on)
        model.decoding.states.setdefault(process.name, []).extend(chosen)
        for number, in_state in enumerate(chosen, 1):
            model.decoding.hints.append((in_state, partial(was_equal, process.name, "state", number)))
    for flows, totals in ((process.takes, model.flows.taken), (process.makes, model.flows.made)):
        for store, values in flows.items():
            factor = process.bias(model.snapshot).flow(store)
            totals[store].append(by_state(factor * values, chosen if store in process.crews else running))
    kw = process.expected_kw(model.snapshot)
    if rules or process.switching.phases:
        idle_kw = variables.between_runs(model, variables.running(model), kw[0]) + add_phases(model, changing)
        model.loads.power[process.name] = by_state(np.append(0, kw[1:]), running) + idle_kw
        work_kw = by_state(np.append(0, kw[1:]), chosen)
        note_peak(model, process, [*variables.spent, *changing], work_kw, Occupancy.total(model, lost))
    else:
        model.loads.power[process.name] = by_state(kw, running)
    numbers = by_state(np.arange(len(chosen) + 1.0), chosen)
    model.decoding.derived[process.name, "state"] = lambda: model.value(numbers)
    if process.makes:
        # Integer totals let the solver see how coarsely the day's output can be made up.
        for name, in_state in zip(names, chosen, strict=True):
            step_count = model.variable(f"{name}.step_count", 0, len(model.grid), size=1, integer=True)
            model.require(f"{name}.count", step_count == cp.sum(in_state))
