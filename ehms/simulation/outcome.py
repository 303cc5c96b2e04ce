"""Judges a simulated run as a whole, and compares it with a plant that ignores prices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ehms.assets.route.physics import Route
from ehms.control.cycle import Planner
from ehms.core.ledger import Ledger
from ehms.core.limit import Limit
from ehms.core.snapshot import Setpoints, Snapshot, States
from ehms.planning.options import Options
from ehms.series.clock import Instant
from ehms.series.grid import Grid
from ehms.series.intervals import Series
from ehms.site.site import Site
from ehms.tariff.charge import Charge
from ehms.tariff.energy.physics import ENERGY, EnergyCharge
from ehms.tariff.export.physics import Export
from ehms.tariff.reserve.physics import RESERVE, Reserve

Notices: TypeAlias = Sequence[tuple[Instant, str, Any]]

# The baseline sees a price that rises this much over the run, so it works early but wastes nothing.
_IMPATIENCE = 0.2


def _joined(slices: Sequence[Ledger], part: Callable[[Ledger], Setpoints]) -> Setpoints:
    return {
        asset: {
            name: np.concatenate([part(own)[asset].get(name, own.zeros()) for own in slices])
            for name in named
        }
        for asset, named in part(slices[-1]).items()
    }


def _knowing(site: Site, start: Instant, notices: Notices) -> States:
    """The states at the start of a run, had all its messages been known then."""
    states: States = {}
    for time, topic, body in notices:
        if isinstance(route := site.topics[topic], Route) and route.name not in states:
            states[route.name] = route.state(site.at_moment(start, {})).model_dump(mode="json")
        states = site.notified(time, states, topic, body)
    return states


def whole_run(site: Site, slices: Sequence[Ledger], limits: Sequence[Limit], notices: Notices = ()) -> Ledger:
    """Play what the plant did once more in one piece, so that every rule is checked across the slices."""
    grid = Grid(np.array([slices[0].grid.start, *(ledger.grid.end for ledger in slices)]))
    series = _joined(slices, lambda ledger: ledger.snapshot.series)
    snapshot = Snapshot(grid, _knowing(site, grid.start, notices), series, limits=tuple(limits))
    return site.advance(snapshot, _joined(slices, lambda ledger: ledger.setpoints))


def price_blind(site: Site, run: Ledger, planner: Planner) -> Ledger:
    """The same output, closing stocks and limits, with each job done as early as it can be."""
    span = run.grid.end - run.grid.start
    grid = Grid.covering(run.grid.start, site.control.step, span, site.zone)
    real = replace(site.snapshot(grid, run.snapshot.states, run.snapshot.limits), closing=run.states)
    for asset in site.assets.values():
        for name in asset.weather:
            came = Series(run.grid.starts, run.grid.ends, run.snapshot.series[asset.name][name])
            real.series[asset.name][name] = came.resample(grid)[0]
    level = float(np.abs(real.series[ENERGY]["price"]).mean()) or 0.1
    rising = level * (1 + _IMPATIENCE * (grid.starts - grid.start) / span)
    unseen = (Charge, Reserve)
    seen = {
        n: a
        for n, a in site.assets.items()
        if isinstance(a, EnergyCharge | Export) or not isinstance(a, unseen)
    }
    blind = replace(real, series={**real.series, ENERGY: {"price": rising}})
    setpoints = planner(replace(site, assets=seen), blind, Options.of(site.control)).setpoints()
    ledger = site.replay(real, {RESERVE: {"offer": np.zeros(len(grid))}, **setpoints})
    # With the same output and closing stocks, the same materials are used.
    ledger.costs.update({line: run.costs[line] for line in ("materials", "products") if line in run.costs})
    return ledger
