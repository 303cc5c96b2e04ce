"""Judges a simulated run as a whole."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot, States
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import PlannedShortfall
from ehms.plugin.capabilities import Stateful
from ehms.series.calendar import Span
from ehms.series.clock import Instant, iso
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array
from ehms.series.intervals import Series
from ehms.simulation.trace import Trace
from ehms.simulation.true_physics import advance_truly
from ehms.site.site import Site
from ehms.tariff.periods import meter_intervals

Notices: TypeAlias = Sequence[tuple[Instant, str, Any]]


def _knowing(site: Site, start: Instant, notices: Notices) -> States:
    """The states at the start of a run, had all its messages been known then."""
    states: States = dict(site.first_states)
    for time, topic, body in notices:
        if isinstance(asset := site.topics[topic], Stateful) and asset.name not in states:
            states[asset.name] = asset.state(site.at_moment(start, {})).model_dump(mode="json")
        states = site.notified(time, states, topic, body)
    return states


def whole_run(
    site: Site, trace: Trace, limits: Sequence[Limit] = (), notices: Notices = (), billed: Span | None = None
) -> SimulationResult:
    """Simulate what the plant did again in one piece, so that rules that span several slices are checked."""
    states = _knowing(site, trace.grid.start, notices)
    snapshot = Snapshot(trace.grid, states, trace.series, limits=tuple(limits), billed=billed)
    run = advance_truly(site, snapshot, trace.setpoints)
    for constraint, caps in site.tariff.limits.caps(snapshot):
        if constraint.rank == Rank.LIMIT:
            run.checks.shortfalls[:] = [
                shortfall for shortfall in run.checks.shortfalls if shortfall.constraint != constraint
            ]
            run.checks.shortfall(constraint, metered_kw(site, run) - caps)
    return run


def metered_kw(site: Site, run: SimulationResult) -> Array:
    """Per slice, the mean of its quarter-hour, which is what a utility's limit is on."""
    quarters = meter_intervals(run.grid, QUARTER, site.zone)
    means = Series(run.grid.starts, run.grid.ends, run.meter.grid_kw).means(quarters)
    return Series(quarters.starts, quarters.ends, means).means(run.grid)


def totals(result: SimulationResult, prefix: str = "") -> dict[str, Any]:
    return {
        f"{prefix}cost": round(result.bill.total, 3),
        f"{prefix}breakdown": {name: round(amount, 3) for name, amount in result.bill.costs.items()},
        f"{prefix}energy_kwh": round(float(result.meter.grid_kw @ result.grid.hours), 3),
        f"{prefix}peak_kw": round(float(result.meter.grid_kw.max()), 3),
    }


def verdict(site: Site, run: SimulationResult) -> dict[str, Any]:
    """What was made, and what was broken or missed."""
    signals = site.signals()
    return {
        "produced": {
            asset: {"amount": round(float(outputs["made"][-1]), 4), "unit": signals[asset, "made"].unit}
            for asset, outputs in run.report.outputs.items()
            if "made" in outputs
        },
        "violations": [
            {"name": v.asset, "rule": v.rule, "time": iso(v.time, site.zone)} for v in run.checks.violations
        ],
        "shortfalls": [
            PlannedShortfall.of(m, site).model_dump()
            for m in run.checks.shortfalls
            if m.constraint.rank != Rank.OUTLOOK
        ],
    }
