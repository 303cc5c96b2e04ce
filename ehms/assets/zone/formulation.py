"""A thermal zone as one heat capacity, with a heating coil, a cooling coil or both.

    net_heat           net_heat = heating − cooling                    these three only with both coils
    heating.power      heating ≤ its rating · is_heating
    cooling.power      cooling ≤ its rating · (1 − is_heating)
    balance            temperature[t] = kept[t] · temperature[t−1] + kelvin_per_kw[t] · heat[t]
    band.min, .max     low ≤ temperature ≤ high                        soft
    margin.min, .max   low + margin ≤ temperature ≤ high − margin      soft
    final.min, .max    temperature[end] lies within `final`            soft

`heat` is heating − cooling, plus what comes from outdoors and from the gains, such as other assets' power.
"""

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
    coils = {key: model.variable(key, 0, coil.most_kw) for key, coil in zone.coils.items()}
    for key, coil in zone.coils.items():
        model.flows.taken[coil.carrier].append(coil.per_kwh * coils[key])
        heat.append(coil.sign * coils[key])
    model.setpoints[zone.name].update(coils)
    if len(coils) == 2:
        is_heating, net = model.binary("is_heating"), model.variable("net_heat", -np.inf)
        model.milp.indicators.append((is_heating, net))
        model.require("net_heat", net == coils["heating"] - coils["cooling"])
        model.require("heating.power", coils["heating"] <= zone.coils["heating"].most_kw * is_heating)
        model.require("cooling.power", coils["cooling"] <= zone.coils["cooling"].most_kw * (1 - is_heating))
    temperature = model.variable("temperature", -np.inf)
    before = model.before(temperature, zone.state(snapshot).temperature)
    model.require(
        "balance", temperature == cp.multiply(kept, before) + cp.multiply(kelvin_per_kw, model.total(heat))
    )
    model.require("band.min", temperature >= low - model.slack(zone.too_cold))
    model.require("band.max", temperature <= high + model.slack(zone.too_warm))
    coldest, warmest = zone.closing_range(snapshot)
    if np.isfinite(coldest):
        model.require("final.min", temperature[-1] >= coldest - model.slack_once(zone.ends_too_cold))
    if np.isfinite(warmest):
        model.require("final.max", temperature[-1] <= warmest + model.slack_once(zone.ends_too_warm))
    most_kw = max(coil.most_kw for coil in zone.coils.values())
    if margin := min(snapshot.margin * most_kw * kelvin_per_kw.max(), 0.45 * (high - low)):
        model.require("margin.min", temperature >= low + margin - model.slack(zone.too_cold.margin))
        model.require("margin.max", temperature <= high - margin + model.slack(zone.too_warm.margin))
