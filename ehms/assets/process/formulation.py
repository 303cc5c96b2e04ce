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
        on, rate = 0.0, model.variable(0, most)
        model.decoding.derived[process.name, "on"] = lambda: (rate.value > 0) * 1.0
    else:
        on, rate = switch(process, model).on, model.variable(0, most)
        model.require(
            rate >= process.rate.low * on, rate <= process.rate.high * on, deferred=process.is_proportional
        )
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
        model.loads.power[process.name], model.loads.reactive[process.name] = (
            kw + standby,
            kvar + process.kvar_per_kw * standby,
        )
        return
    fixed_kw, kw_per_rate = process.power
    model.loads.power[process.name] = (
        linear((fixed_kw - process.standby_kw, kw_per_rate)) + process.standby_kw
    )
