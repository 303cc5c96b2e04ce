"""A plan in hourly steps, as the warm start of a plan from scratch that has many integers."""

import logging
from dataclasses import replace

import numpy as np

from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.search import tuning
from ehms.milp.search.decomposition import is_large
from ehms.milp.solvers import Solver
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import formulate_site
from ehms.series.clock import HOUR
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.site.site import Site

log = logging.getLogger(__name__)


def coarse_start(
    site: Site, snapshot: Snapshot, problem: Problem, solver: Solver, deadline: Deadline
) -> Setpoints:
    """The hourly setpoints on the snapshot's grid; empty if they would not pay, or none are found."""
    fine, factor = snapshot.grid, int(HOUR // site.control.step)
    is_hard = problem.integer.sum() > tuning.COARSE_START_ABOVE_INTEGERS and not is_large(problem)
    if factor < 2 or not is_hard or any(asset.counts_steps for asset in site.assets.values()):
        return {}
    # The first step may be cut short, so the edges are counted from the end.
    grid = TimeGrid(np.unique(np.append(fine.edges[::-factor], fine.start)))
    series = {
        asset: {name: Series(fine.starts, fine.ends, values).means(grid) for name, values in named.items()}
        for asset, named in snapshot.series.items()
    }
    log.debug("warm start: planning %d hourly steps first", len(grid))
    formulation = formulate_site(site, replace(snapshot, grid=grid, series=series, filled={}))
    if (x := solve_auxiliary(site, formulation, solver, 0.0, deadline)) is None:
        return {}
    steps = np.searchsorted(grid.edges, fine.starts, side="right") - 1
    return {
        asset: {name: values[steps] for name, values in named.items()}
        for asset, named in formulation.setpoints(x).items()
    }
