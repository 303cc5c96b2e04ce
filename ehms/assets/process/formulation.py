"""A process with a continuous rate. `on` comes from `parts.switching`, unless no rule needs it.

min_rate   rate ≥ low · on
max_rate   rate ≤ high · on

flow       fixed · on + slope · rate, for each store that it takes from or makes for
power      fixed · on + slope · rate + standby · (1 − on); a curve may replace the first two terms
headroom   (rate − low · on) · the kW saved for each unit of rate
"""

from ehms.assets.parts.curves.formulation import curved_power
from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.switching.formulation import switch
from ehms.assets.process.physics import Linear, Process
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_process(process: Process, model: Model) -> None:
    on: Expression
    most = process.rate.high * process.switching.allowed(model.grid)
    if process.runs_freely and not model.snapshot.forced_on(process.name).any():
        on, rate = 0.0, model.variable("rate", 0, most)
        model.decoding.derived[process.name, "on"] = lambda: (rate.value > 0) * 1.0
    else:
        on, rate = switch(process, model).on, model.variable("rate", 0, most)
        model.require("min_rate", rate >= process.rate.low * on, deferred=process.is_proportional)
        model.require("max_rate", rate <= process.rate.high * on, deferred=process.is_proportional)
        if process.least_running_kw > 0:
            model.loads.least_running.append((on, process.least_running_kw))
    model.setpoints[process.name]["rate"] = rate

    def linear(coefficients: Linear) -> Expression:
        fixed, slope = coefficients
        return fixed * on + slope * rate if fixed else slope * rate

    for flows, totals in ((process.takes, model.flows.taken), (process.makes, model.flows.made)):
        for store, coefficients in flows.items():
            totals[store].append(linear(coefficients))
    model.loads.headroom[process.name] = process.kw_per_rate_shed * (rate - process.rate.low * on)
    if isinstance(process.power, PowerCurves):
        kw, kvar = curved_power(process, process.power, rate / process.rate.high, on, model)
        standby = process.standby_kw * (1 - on)
        model.loads.power[process.name] = kw + standby
        model.loads.reactive[process.name] = kvar + process.kvar_per_kw * standby
        return
    fixed_kw, kw_per_rate = process.power
    model.loads.power[process.name] = (
        linear((fixed_kw - process.standby_kw, kw_per_rate)) + process.standby_kw
    )
