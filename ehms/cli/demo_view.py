"""How a demo ended, as JSON and for people."""

from typing import Any

from ehms.cli.outcome_view import print_bills, print_verdict
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.plugin.capabilities import Resource
from ehms.series.clock import iso
from ehms.simulation.baseline import unequal_outputs
from ehms.simulation.demo import DemoResult
from ehms.simulation.outcome import metered_kw, totals, verdict
from ehms.site.site import Site
from ehms.units import figure


def _limit(site: Site, run: SimulationResult, limit: Limit) -> dict[str, Any]:
    peak_kw = float(metered_kw(site, run)[run.grid.hours_within(limit.start, limit.end) > 0].max(initial=0))
    return {
        "start": iso(limit.start, site.zone),
        "end": iso(limit.end, site.zone),
        "limit_kw": limit.limit_kw,
        "peak_kw": round(peak_kw, 3),
        "kept": peak_kw <= limit.limit_kw,
    }


def summarise(site: Site, result: DemoResult) -> dict[str, Any]:
    run, stores = result.run, site.having(Resource)
    return {
        "site": site.name,
        "currency": site.currency,
        "hours": round(float(run.grid.hours.sum()), 6),
        "cycles": result.cycles,
        "setpoints_received": result.setpoints_received,
        **totals(run),
        **totals(result.baseline, "baseline_"),
        **verdict(site, run),
        "unequal_outputs": {
            name: {"amount": round(made, 4), "baseline_amount": round(other, 4), "unit": stores[name].unit}
            for name, (made, other) in unequal_outputs(site, run, result.baseline).items()
        },
        "limit": _limit(site, run, result.limit) if result.limit else None,
        "alarms": result.alarms,
    }


def print_summary(report: dict[str, Any]) -> None:
    heading = "\n{hours:g} h, {cycles} plans, {setpoints_received} setpoints received by the plant\n"
    print(heading.format(**report))
    print_bills(report, {"": "ehms", "baseline": "price-blind"})
    for store, made in report["unequal_outputs"].items():
        ours, theirs = figure(made["amount"]), figure(made["baseline_amount"])
        print(f"UNEQUAL  the bills are for {ours} and {theirs} {made['unit']} of {store}; compare with care")
    if limit := report["limit"]:
        fate = "kept" if limit["kept"] else "MISSED"
        asked, drawn = figure(limit["limit_kw"]), figure(limit["peak_kw"])
        print(f"Limit    {asked} kW {fate}: the plant drew up to {drawn} kW")
    print_verdict(report)
    for alarm in report["alarms"]:
        print(f"ALARM    {alarm}")
    print("\nPrice-blind is the same plant with the same output, closing stocks and limit, doing all")
    print("work as early as it can. A demand charge is prorated to the run.")
