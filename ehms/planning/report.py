"""Turns a verified simulation result into a plan."""

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.domain.result import SimulationResult
from ehms.planning.candidate import Candidate
from ehms.planning.plan import Plan, PlannedOrder, PlannedShortfall, PlannedTask, Step, Values
from ehms.plugin.asset import Signal
from ehms.series.clock import iso
from ehms.site.site import Site
from ehms.units import factor


def write_plan(site: Site, candidate: Candidate, bound: float, solver: str, seconds: float) -> Plan:
    result = candidate.result
    cost = result.bill.total
    bound = min(bound, cost)
    price_unit = site.price_unit
    shortfalls = sorted(
        result.checks.shortfalls,
        key=lambda shortfall: (site.ranks.index(shortfall.constraint.rank), shortfall.start),
    )
    # A store may have a price on both sides of its closing level. The one that the plan pays is shown.
    priced = sorted(candidate.prices, key=lambda stock: stock.key in candidate.accepted)
    return Plan(
        site=site.name,
        currency=site.currency,
        timezone=site.zone.key,
        cost=round(cost, 6),
        bound=round(bound, 6) if np.isfinite(bound) else None,
        gap=round((cost - bound) / max(abs(cost), 1e-3), 6) if np.isfinite(bound) else None,
        objective=round(candidate.objective, 6),
        verified=True,
        solver=solver,
        seconds=round(seconds, 3),
        energy_kwh=round(float(result.meter.grid_kw @ result.grid.hours), 6),
        peak_kw=round(float(result.meter.grid_kw.max()), 6),
        breakdown={name: round(amount, 6) for name, amount in result.bill.costs.items()},
        shortfalls=[
            PlannedShortfall.of(short, site, short.constraint in candidate.prices) for short in shortfalls
        ],
        unproven_ranks=list(map(str, candidate.unproven)),
        stock_prices={stock.asset: float(f"{candidate.prices[stock]:.6g}") for stock in priced},
        accepted_misses=candidate.accepted,
        curve_error_kw={asset: round(kw, 6) for asset, kw in candidate.curve_errors.items()},
        outlook=result.snapshot.terminal_targets.but(open_gap=round(candidate.open_gap, 6)),
        price_unit=price_unit,
        units={
            asset: {name: signal.unit for name, signal in named.items()}
            for asset, named in _reported(site, result).items()
        },
        tasks=[
            PlannedTask.of(task, site) for task in sorted(result.report.tasks, key=lambda task: task.start)
        ],
        orders=[PlannedOrder.of(order, site) for order in result.report.orders],
        steps=_steps(site, result, price_unit),
    )


def _reported(site: Site, result: SimulationResult) -> dict[str, dict[str, Signal]]:
    return {
        asset: {
            name: site.assets[asset].signals.get(name)
            or Signal(name, result.report.units.get((asset, name), "kW"))
            for name in named
        }
        for asset, named in result.report.outputs.items()
        if asset != METER
    }


def _steps(site: Site, result: SimulationResult, price_unit: str) -> list[Step]:
    snapshot, reported = result.snapshot, _reported(site, result)
    edges = [iso(edge, site.zone) for edge in snapshot.grid.edges]
    price = result.bill.price * factor(f"{site.currency}/kWh", price_unit)
    limits = site.tariff.limits.utility_kw(snapshot)
    commanded = {asset.name: asset.setpoints for asset in site.commanded}

    def values(
        step: int, signals: dict[str, dict[str, Signal]], arrays: dict[str, dict[str, np.ndarray]]
    ) -> Values:
        return {
            asset: {name: signal.to_json(arrays[asset][name][step]) for name, signal in named.items()}
            for asset, named in signals.items()
        }

    return [
        Step(
            start=edges[step],
            end=edges[step + 1],
            price=round(price[step], 9),
            power_kw=round(result.meter.grid_kw[step], 6),
            limit_kw=limits[step] if np.isfinite(limits[step]) else None,
            filled=[name for name, guessed in snapshot.filled.items() if guessed[step]],
            setpoints=values(step, commanded, result.setpoints),
            expected=values(step, reported, result.report.outputs),
        )
        for step in range(len(snapshot.grid))
    ]
