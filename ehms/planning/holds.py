"""Overrides in the model. A kind whose setpoints are not variables heeds `Snapshot.resting` by itself."""

import numpy as np

from ehms.assets.parts.holds import forced_rate, not_on, off_rate
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Controllable
from ehms.plugin.model import Model


def formulate_holds(asset: Asset, model: Model) -> None:
    snapshot, variables = model.snapshot, model.setpoints.get(asset.name, {})
    if isinstance(asset, Controllable) and (resting := snapshot.resting(asset.name)).any():
        rest = asset.at_rest(snapshot)
        model.require(*(variables[name][resting] == rest[name] for name in rest if name in variables))
    if (forced := snapshot.forced_on(asset.name)).any():
        model.require(forced * 1.0 - variables["on"] <= model.slack(not_on(asset)))
        if (asked := ~np.isnan(rate := forced_rate(asset, snapshot))).any():
            error, slack = variables["rate"][asked] - rate[asked], model.slack(off_rate(asset))[asked]
            model.require(error <= slack, -error <= slack)
