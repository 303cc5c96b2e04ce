"""A process with a continuous rate. `on` comes from `parts.switching`, unless no rule needs it.

min_rate   rate ≥ low · on
max_rate   rate ≤ high · on

flow       fixed · on + slope · rate, for each store that it takes from or makes for
power      fixed · on + slope · rate + standby · (1 − on); a curve may replace the first two terms
headroom   (rate − low · on) · the kW saved for each unit of rate

With a start delay, `on` and `rate` in these three are their means over the step; see `parts.switching`.
Phases replace the standby power, and add flows of their own; see `parts.phases`. `parts.ramp` has the ramp.
A learnt bias is a factor on each flow, and on the power while it runs.
"""

from ehms.assets.parts.curves.formulation import curved_power
from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.phases.formulation import note_peak
from ehms.assets.parts.ramp.formulation import formulate_ramp
from ehms.assets.parts.switching.formulation import StartDelay, switch
from ehms.assets.process.physics import Linear, Process
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate

# A curve's power stays within this many times its rating, also at a voltage outside the planned band.
_CURVE_BOUND = 3.0


@formulate.register
def formulate_process(process: Process, model: Model) -> None:
    on: Expression
    running: Expression
    phases_kw: Expression | None = None
    low, high, bias = process.rate.low, process.rate.high, process.bias(model.snapshot)
    most = high * process.switching.allowed(model.grid)
    if process.runs_freely and not model.snapshot.forced_on(process.name).any():
        on = running = 0.0
        rate = mean_rate = model.variable("rate", 0, most)
        model.decoding.derived[process.name, "on"] = lambda: (rate.value > 0) * 1.0
    else:
        variables = switch(process, model)
        on, rate = variables.on, model.variable("rate", 0, most)
        model.require("min_rate", rate >= low * on, deferred=process.is_proportional)
        model.require("max_rate", rate <= high * on, deferred=process.is_proportional)
        delay = StartDelay(process, variables, model)
        running, mean_rate = delay.running, delay.mean("rate", rate, low, high)
        if process.ramp:
            formulate_ramp(process.ramp, process.state(model.snapshot), variables, rate, model)
        if process.switching.phases:
            phases_kw = variables.between_runs(model, running, process.standby_kw)
        elif process.least_running_kw > 0 and not process.switching.start_delay:
            model.loads.least_running.append((on, bias.power * process.least_running_kw))
    model.setpoints[process.name]["rate"] = rate

    def linear(coefficients: Linear, is_crew: bool = False) -> Expression:
        fixed, slope = coefficients
        return fixed * (on if is_crew else running) + slope * mean_rate if fixed else slope * mean_rate

    for flows, totals in ((process.takes, model.flows.taken), (process.makes, model.flows.made)):
        for store, (fixed, slope) in flows.items():
            factor = bias.flow(store)
            totals[store].append(linear((factor * fixed, factor * slope), store in process.crews))
    model.loads.headroom[process.name] = (
        bias.power * process.reserve_kw_per_rate * (mean_rate - low * running)
    )
    if isinstance(process.power, PowerCurves):
        work_kw, kvar = curved_power(process, process.power, rate / high, on, model)
        bound = _CURVE_BOUND * process.power.most_kva
        kw, kvar = delay.mean("kw", work_kw, -bound, bound), delay.mean("kvar", kvar, -bound, bound)
        standby = process.standby_kw * (1 - running) if phases_kw is None else phases_kw
        model.loads.power[process.name] = bias.power * kw + standby
        model.loads.reactive[process.name] = bias.power * kvar + process.kvar_per_kw * standby
    else:
        fixed_kw, kw_per_rate = (bias.power * term for term in process.power)
        standby_kw, idle_kw = (
            (process.standby_kw, process.standby_kw) if phases_kw is None else (0.0, phases_kw)
        )
        model.loads.power[process.name] = linear((fixed_kw - standby_kw, kw_per_rate)) + idle_kw
        work_kw = process.power[0] * on + process.power[1] * rate
    if process.switching.phases:
        note_peak(model, process, variables.spent, bias.power * work_kw, variables.starting(model))
