"""The operator's overrides, in the steps that they cover.

    held_at_rest.NAME   the setpoint NAME = its value at rest
    held_on             on ≥ 1                    soft
    held_rate.max       rate ≤ the rate asked     soft
    held_rate.min       rate ≥ the rate asked     soft

A kind whose setpoints are not variables must heed `Snapshot.resting` in its formulation.
"""

import numpy as np

from ehms.assets.parts.holds import forced_rate, not_on, off_rate
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Controllable
from ehms.plugin.model import Model


def formulate_holds(asset: Asset, model: Model) -> None:
    snapshot, variables = model.snapshot, model.setpoints.get(asset.name, {})
    if isinstance(asset, Controllable) and (resting := snapshot.resting(asset.name)).any():
        steps = np.flatnonzero(resting)
        for name, value in asset.at_rest(snapshot).items():
            if name in variables:
                model.require(f"held_at_rest.{name}", variables[name][resting] == value, steps=steps)
    if (forced := snapshot.forced_on(asset.name)).any():
        model.require("held_on", forced * 1.0 - variables["on"] <= model.slack(not_on(asset)))
        if (asked := ~np.isnan(rate := forced_rate(asset, snapshot))).any():
            error, slack = variables["rate"][asked] - rate[asked], model.slack(off_rate(asset))[asked]
            model.require("held_rate.max", error <= slack, steps=np.flatnonzero(asked))
            model.require("held_rate.min", -error <= slack, steps=np.flatnonzero(asked))
