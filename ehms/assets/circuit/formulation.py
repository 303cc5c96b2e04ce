"""A circuit. `meter.caps` has the rows under `limit.` and `export_limit.`, which cap its load and −power.

    balance    power = Σ factor · the power of each asset behind it + unlisted

The factors and the unlisted load are what its sub-meter has been measuring. Under a limit in kW, the load is
that power, plus what assets draw above their mean for a part of a step. Under one in kVA, with that sum as P:

    active     active = P
    reactive   reactive = Σ tan φ · each asset's part of P
    apparent   load ≥ (cos θ · active + sin θ · reactive) / cos δ     for each side of a polygon

The polygon lies inside the circle of the limit. A side spans the angles θ − δ to θ + δ. There is a corner at
each asset's own φ, so the rows are exact where all assets have one power factor.
"""

import numpy as np
import scipy.sparse as sp

from ehms.assets.circuit.physics import Circuit
from ehms.assets.meter.caps import CappedLoad, keep_under
from ehms.assets.meter.combinations import Machines
from ehms.domain.linearisation import Mode
from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array

# With so many evenly spaced corners, the polygon gives away at most 0.4 % of the limit.
_CORNERS = 36


@formulate.register
def formulate_circuit(circuit: Circuit, model: Model) -> None:
    snapshot, loads = model.snapshot, model.loads
    factors, unlisted = circuit.terms(snapshot)
    drawn = {name: factor * loads.power[name] for name, factor in factors.items() if name in loads.power}
    above_mean = {name: factors[name] * kw for name, kw in loads.above_mean.items() if name in factors}
    power = model.variable("power", -np.inf)
    model.require("balance", power == model.total([unlisted, *drawn.values()]))
    load = model.total([power, *above_mean.values()])
    if circuit.kvar_per_kw:
        parts = (*drawn.items(), *above_mean.items())
        reactive = [circuit.kvar_per_kw[name] * kw for name, kw in parts if name in circuit.kvar_per_kw]
        load = _apparent(circuit, model, load, model.total(reactive), _widest_angle(circuit, unlisted))
    least_kw = unlisted + sum(factors[name] * circuit.behind[name].power_range(snapshot)[0] for name in drawn)
    owners = {block.variable.id: block.owner for block in model.milp.variables}
    running = [
        (on, factors[name] * kw) for on, kw in loads.least_running if (name := owners.get(on.id)) in factors
    ]
    with model.prefixed("limit"):
        capped = CappedLoad(load, circuit.load, Machines(running, least_kw, 1.0))
        keep_under(model, circuit.overloaded, capped, np.full(len(model.grid), circuit.limit))
    if circuit.limits_export and (least_kw < 0).any():
        with model.prefixed("export_limit"):
            capped = CappedLoad(-power, circuit.export)
            keep_under(model, circuit.over_export_limit, capped, np.full(len(model.grid), circuit.export_kw))


def _widest_angle(circuit: Circuit, unlisted: Array) -> float:
    """The flow's angle lies between 0 and this, so the polygon needs no other sides."""
    feeding = {name for name, asset in circuit.behind.items() if asset.generates}
    if feeding & circuit.kvar_per_kw.keys():
        return 2 * np.pi
    return np.pi if feeding or (unlisted < 0).any() else float(np.arctan(max(circuit.kvar_per_kw.values())))


def _apparent(circuit: Circuit, model: Model, kw: Expression, kvar: Expression, widest: float) -> Expression:
    own = np.arctan(list(circuit.kvar_per_kw.values()))
    corners = np.unique(np.concatenate([np.linspace(0, 2 * np.pi, _CORNERS + 1), own, own + np.pi]).round(9))
    corners = corners[corners <= widest + 1e-9]
    middles, halves = (corners[1:] + corners[:-1]) / 2, np.diff(corners) / 2
    # A bound needs a polygon that lies around the circle.
    shrunk = 1.0 if model.linearisation.mode is Mode.BOUND else np.cos(halves)
    model.approximation.restricted |= circuit.approximated
    active, reactive = model.variable("active", -np.inf), model.variable("reactive", -np.inf)
    model.require("active", active == kw)
    model.require("reactive", reactive == kvar)
    load, each_step = model.variable("load"), sp.eye_array(len(model.grid))

    def sides(weights: Array, variable: Variable) -> Expression:
        return sp.kron(each_step, weights[:, None], format="csr") @ variable

    reach = sides(np.cos(middles) / shrunk, active) + sides(np.sin(middles) / shrunk, reactive)
    steps = np.repeat(np.arange(len(model.grid)), len(middles))
    model.require("apparent", sides(np.ones(len(middles)), load) >= reach, steps=steps)
    return load
