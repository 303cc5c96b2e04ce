import cvxpy as cp
import numpy as np

from ehms.assets.zone.physics import Zone
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_zone(zone: Zone, model: Model) -> None:
    snapshot, (low, high) = model.snapshot, zone.band
    kept, kelvin_per_kw, given = zone.response(snapshot)
    heat = [
        given,
        *(
            share * model.loads.power[name]
            for name, share in zone.sources.items()
            if name in model.loads.power
        ),
    ]
    coils = {key: model.variable(0, coil.most_kw) for key, coil in zone.coils.items()}
    for key, coil in zone.coils.items():
        model.flows.taken[coil.carrier].append(coil.per_kwh * coils[key])
        heat.append(coil.sign * coils[key])
    model.setpoints[zone.name].update(coils)
    if len(coils) == 2:
        heating, net = model.binary(), model.variable(-np.inf)
        model.milp.indicators.append((heating, net))
        model.require(
            net == coils["heating"] - coils["cooling"],
            coils["heating"] <= zone.coils["heating"].most_kw * heating,
            coils["cooling"] <= zone.coils["cooling"].most_kw * (1 - heating),
        )
    temperature = model.variable(-np.inf)
    before = model.before(temperature, zone.state(snapshot).temperature)
    model.require(
        temperature == cp.multiply(kept, before) + cp.multiply(kelvin_per_kw, model.total(heat)),
        temperature >= low - model.slack(zone.too_cold),
        temperature <= high + model.slack(zone.too_warm),
    )
    most_kw = max(coil.most_kw for coil in zone.coils.values())
    if margin := min(snapshot.margin * most_kw * kelvin_per_kw.max(), 0.45 * (high - low)):
        model.require(
            temperature >= low + margin - model.slack(zone.too_cold.margin),
            temperature <= high - margin + model.slack(zone.too_warm.margin),
        )
