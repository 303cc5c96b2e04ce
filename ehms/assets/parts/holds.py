"""The physics of overrides, which is the same for every kind of asset."""

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Controllable
from ehms.series.grid import Array

# A hold weighs this many times less than a minimum run or rest, which protects a machine.
_YIELDING = 100.0


def forced_rate(asset: Asset, snapshot: Snapshot) -> Array:
    """The rate that overrides ask for in each step; NaN where they ask for none."""
    rate = np.full(len(snapshot.grid), np.nan)
    for override in snapshot.overrides:
        if (override.asset, override.action) == (asset.name, "on") and override.value is not None:
            rate[snapshot.grid.starts < override.until] = override.value
    return np.where(snapshot.forced_on(asset.name), rate, np.nan)


def not_on(asset: Asset) -> SoftConstraint:
    """Soft, since a full store or a window may rule it out."""
    return SoftConstraint(asset.name, "cannot stay on, as it is held to", Rank.COMMITMENTS, "", _YIELDING)


def off_rate(asset: Asset) -> SoftConstraint:
    rate = asset.setpoints["rate"]
    scale = _YIELDING * rate.highest
    return SoftConstraint(
        asset.name, "cannot keep the rate that it is held to", Rank.COMMITMENTS, rate.unit, scale
    )


def check_holds(asset: Controllable, result: SimulationResult) -> None:
    snapshot, setpoints = result.snapshot, result.setpoints[asset.name]
    if (resting := snapshot.resting(asset.name)).any():
        for name, value in asset.at_rest(snapshot).items():
            result.checks.forbid(
                asset.name, "works while it is held at rest", resting & (setpoints[name] != value)
            )
    if (forced := snapshot.forced_on(asset.name)).any():
        result.checks.shortfall(not_on(asset), forced * (1.0 - setpoints["on"]))
        if not np.isnan(rate := forced_rate(asset, snapshot)).all():
            result.checks.shortfall(off_rate(asset), np.nan_to_num(np.abs(setpoints["rate"] - rate)))
