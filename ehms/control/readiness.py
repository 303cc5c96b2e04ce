"""Holds a step back if the plant is not ready for its starts, as when a batch before them runs late."""

import numpy as np

from ehms.control.estimator import Estimator
from ehms.planning.plan import Plan
from ehms.series.grid import Grid


def obstacle(estimator: Estimator, plan: Plan, index: int) -> str | None:
    site, step = estimator.site, plan.steps[index]
    if not any(asset.works_in_lots for asset in site.assets.values()):
        return None
    grid = Grid.between(min(estimator.time, plan.grid.ends[index] - 1), plan.grid.ends[index])
    setpoints = {
        asset: {name: np.array([value], float) for name, value in named.items()}
        for asset, named in step.setpoints.items()
    }
    ledger = site.advance(site.snapshot(grid, estimator.states, live=estimator.known()), setpoints)
    return next((f"{broken.asset}: {broken.rule}" for broken in ledger.violations if broken.blocking), None)
