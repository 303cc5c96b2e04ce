"""The plant that ehms is compared with: it does the same work, and ignores the tariff."""

from dataclasses import replace

import numpy as np

from ehms.control.cycle import Planner
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot, States
from ehms.planning.options import Options
from ehms.plugin.capabilities import FollowsWeather, Resource, WorksInLots
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.simulation.imperfections import IDEAL
from ehms.simulation.plant import Plant
from ehms.simulation.trace import Trace
from ehms.simulation.true_physics import advance_truly
from ehms.site.site import Site
from ehms.tariff.energy.physics import ENERGY
from ehms.tariff.reserve.physics import RESERVE

# The baseline sees a price that rises this much over its plan, so it works early but wastes nothing.
_PRICE_RISE = 0.2
# Two runs made the same if their outputs differ by less than this share.
_SAME_OUTPUT = 0.03


def price_blind(site: Site, real: Snapshot, planner: Planner) -> SimulationResult:
    """A run that keeps the limits and reaches the `closing` states, but does each job as early as it can."""
    grid, level = real.grid, float(np.abs(real.series[ENERGY]["price"]).mean()) or 0.1
    rising = level * (1 + _PRICE_RISE * (grid.starts - grid.start) / (grid.end - grid.start))
    blind = replace(real, series={**real.series, ENERGY: {"price": rising}})
    setpoints = planner(site.with_energy_price_only(), blind, Options.of(site.control)).setpoints()
    unsold = {RESERVE: {"offer": np.zeros(len(grid))}} if site.reserve else {}
    return site.simulate(real, {**unsold, **setpoints})


def beside(site: Site, run: SimulationResult, planner: Planner, plant: Plant) -> SimulationResult:
    """The price-blind run to compare with a short run of a plant. It is one plan, under the same weather.

    That plan knows the plant's bias from the start and is spared its outages, so it has no handicap.
    """
    grid = TimeGrid.covering(run.grid.start, site.control.step, run.grid.end - run.grid.start, site.zone)
    flaws = replace(plant.imperfections, trips_per_day=0, local_per_day=0)
    same = Plant(site, grid.start, plant.noise, plant.seed, plant.forecast_error, flaws)
    states = run.snapshot.states if flaws == IDEAL else {**run.snapshot.states, **same.described()}
    real = replace(
        site.snapshot(grid, states, run.snapshot.limits), closing=run.states, billed=run.snapshot.billed
    )
    for asset in site.having(FollowsWeather).values():
        for name in asset.weather:
            came = Series(run.grid.starts, run.grid.ends, run.snapshot.series[asset.name][name])
            real.series[asset.name][name] = came.resample(grid)[0]
    blind = price_blind(site, real, planner)
    if flaws != IDEAL:
        blind = _carried_out(same, blind, run.snapshot.states)
    blind = with_materials_of(run, blind)
    if cost := unfinished_work(site, blind, float(run.meter.grid_kw @ run.grid.hours)):
        blind.bill.costs["unfinished work"] = cost
    return blind


def _carried_out(plant: Plant, planned: SimulationResult, states: States) -> SimulationResult:
    """What an imperfect plant makes of a plan."""
    plant.states, slices = states, []
    for step, end in enumerate(planned.grid.ends.tolist()):
        for asset in plant.site.commanded:
            values = {name: planned.setpoints[asset.name][name][step] for name in asset.setpoints}
            plant.command(asset.name, values, end)
        slices += plant.advance(end)
        plant.draw_noise()
    trace = Trace.of(slices)
    snapshot = Snapshot(
        trace.grid, states, trace.series, limits=planned.snapshot.limits, billed=planned.snapshot.billed
    )
    result = advance_truly(plant.site, snapshot, trace.setpoints)
    result.snapshot = replace(result.snapshot, closing=planned.snapshot.closing)
    return result


def unfinished_work(site: Site, blind: SimulationResult, run_kwh: float) -> float:
    """The cost of the batches that the run left in progress, which the baseline's plan cannot start.

    It is the energy that the run used beyond the baseline, at the mean price.
    """
    end = replace(blind.snapshot, states=blind.snapshot.closing or {})
    if not any(asset.has_unfinished_work(end) for asset in site.having(WorksInLots).values()):
        return 0.0
    hours = blind.grid.hours
    owed_kwh = max(run_kwh - float(blind.meter.grid_kw @ hours), 0)
    return owed_kwh * float(np.average(blind.bill.price, weights=hours))


def unequal_outputs(
    site: Site, run: SimulationResult, blind: SimulationResult
) -> dict[str, tuple[float, float]]:
    """Per product, what the run and the baseline made, where that is too different to compare their bills."""
    found = {}
    for name, store in site.having(Resource).items():
        is_product = store.has_dues or not any(name in asset.most_taken for asset in site.assets.values())
        made = [
            float(of.flows.made[name] @ of.grid.hours + of.flows.added[name].sum()) + of.flows.finishing[name]
            for of in (run, blind)
        ]
        if is_product and store.is_storable and abs(made[0] - made[1]) > _SAME_OUTPUT * max(made):
            found[name] = (made[0], made[1])
    return found


def with_materials_of(run: SimulationResult, other: SimulationResult) -> SimulationResult:
    """Copy the run's material costs to another run, which has the same output and closing stocks."""
    other.bill.costs.update(
        {line: run.bill.costs[line] for line in ("materials", "products") if line in run.bill.costs}
    )
    return other
