"""Judges a simulated run as a whole, and compares it with a plant that ignores prices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ehms.control.controller import Planner
from ehms.core.ledger import Ledger
from ehms.core.limit import Limit
from ehms.core.snapshot import Setpoints, Snapshot
from ehms.planning.options import Options
from ehms.series.grid import Grid
from ehms.site.site import Site
from ehms.tariff.demand.physics import DEMAND
from ehms.tariff.energy.physics import ENERGY

# The baseline sees a price that rises this much over the run, so it works early but wastes nothing.
_IMPATIENCE = 0.2


def _joined(parts: Sequence[Setpoints]) -> Setpoints:
    return {
        asset: {name: np.concatenate([part[asset][name] for part in parts]) for name in named}
        for asset, named in parts[0].items()
    }


def whole_run(site: Site, slices: Sequence[Ledger], limits: Sequence[Limit]) -> Ledger:
    """Play what the plant did once more in one piece, so that every rule is checked across the slices."""
    grid = Grid(np.array([slices[0].grid.start, *(ledger.grid.end for ledger in slices)]))
    series = _joined([ledger.snapshot.series for ledger in slices])
    snapshot = Snapshot(grid, series=series, limits=tuple(limits))
    return site.advance(snapshot, _joined([ledger.setpoints for ledger in slices]))


def price_blind(site: Site, run: Ledger, planner: Planner) -> Ledger:
    """The same output, closing stocks and limits, with each job done as early as it can be."""
    span = run.grid.end - run.grid.start
    grid = Grid.covering(run.grid.start, site.control.step, span, site.zone)
    real = replace(site.snapshot(grid, limits=run.snapshot.limits), closing=run.states)
    level = float(np.abs(real.series[ENERGY]["price"]).mean()) or 0.1
    rising = level * (1 + _IMPATIENCE * (grid.starts - grid.start) / span)
    blind_site = replace(site, assets={name: asset for name, asset in site.assets.items() if name != DEMAND})
    blind = replace(real, series={**real.series, ENERGY: {"price": rising}})
    return site.replay(real, planner(blind_site, blind, Options.of(site.control)).setpoints())
