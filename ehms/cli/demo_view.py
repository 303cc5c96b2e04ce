"""How a demo ended, as JSON and for people."""

from typing import Any

from ehms.cli.console import figure, print_table
from ehms.core.ledger import Ledger
from ehms.core.limit import Limit
from ehms.core.wish import Rank
from ehms.planning.plan import Shortfall
from ehms.series.clock import iso
from ehms.simulation.demo import DemoResult
from ehms.site.site import Site


def _totals(ledger: Ledger, prefix: str = "") -> dict[str, Any]:
    return {
        f"{prefix}cost": round(sum(ledger.costs.values()), 3),
        f"{prefix}breakdown": {name: round(amount, 3) for name, amount in ledger.costs.items()},
        f"{prefix}energy_kwh": round(float(ledger.grid_kw @ ledger.grid.hours), 3),
        f"{prefix}peak_kw": round(float(ledger.grid_kw.max()), 3),
    }


def _limit(site: Site, run: Ledger, limit: Limit) -> dict[str, Any]:
    peak_kw = float(run.grid_kw[run.grid.hours_within(limit.start, limit.end) > 0].max(initial=0))
    return {
        "start": iso(limit.start, site.zone),
        "end": iso(limit.end, site.zone),
        "limit_kw": limit.limit_kw,
        "peak_kw": round(peak_kw, 3),
        "kept": peak_kw <= limit.limit_kw,
    }


def summarise(site: Site, result: DemoResult) -> dict[str, Any]:
    run, signals = result.run, site.signals()
    return {
        "site": site.name,
        "currency": site.currency,
        "hours": round(float(run.grid.hours.sum()), 6),
        "cycles": result.cycles,
        "setpoints_received": result.setpoints_received,
        **_totals(run),
        **_totals(result.baseline, "baseline_"),
        "produced": {
            asset: {"amount": round(float(outputs["made"][-1]), 4), "unit": signals[asset, "made"].unit}
            for asset, outputs in run.outputs.items()
            if "made" in outputs
        },
        "limit": _limit(site, run, result.limit) if result.limit else None,
        "violations": [
            {"name": v.asset, "rule": v.rule, "time": iso(v.time, site.zone)} for v in run.violations
        ],
        "shortfalls": [Shortfall.of(m, site).model_dump() for m in run.misses if m.wish.rank != Rank.OUTLOOK],
        "alarms": result.alarms,
    }


def print_summary(report: dict[str, Any]) -> None:
    def both(key: str) -> tuple[Any, Any]:
        return report[key], report[f"baseline_{key}"]

    currency = report["currency"]
    money = {name: [side.get(name, 0) for side in both("breakdown")] for name in report["breakdown"]}
    money["total"] = list(both("cost"))
    rows = [[f"{name}, {currency}", *(f"{amount:,.2f}" for amount in pair)] for name, pair in money.items()]
    rows += [["peak, kW", *map(figure, both("peak_kw"))], ["energy, kWh", *map(figure, both("energy_kwh"))]]
    print(
        "\n{hours:g} h, {cycles} plans, {setpoints_received} setpoints received by the plant\n".format(
            **report
        )
    )
    print_table(["", "ehms", "price-blind"], rows, numbers_from=1)
    saving = report["baseline_cost"] - report["cost"]
    share = f" ({abs(saving / report['baseline_cost']):.1%})" if report["baseline_cost"] else ""
    print(f"{'Saved' if saving >= 0 else 'Lost':8} {abs(saving):,.2f} {currency}{share}")
    for store, made in report["produced"].items():
        print(f"Made     {figure(made['amount'])} {made['unit']} of {store}")
    if limit := report["limit"]:
        verdict = "kept" if limit["kept"] else "MISSED"
        print(
            f"Limit    {limit['limit_kw']:g} kW {verdict}: the plant drew up to {figure(limit['peak_kw'])} kW"
        )
    for violation in report["violations"]:
        print("BROKEN   {name} {rule} at {time}".format(**violation))
    if not report["violations"]:
        print("Rules    none broken")
    for shortfall in report["shortfalls"]:
        print(f"MISSED   {Shortfall(**shortfall)}")
    for alarm in report["alarms"]:
        print(f"ALARM    {alarm}")
    print("\nPrice-blind is the same plant with the same output, closing stocks and limit, doing all")
    print("work as early as it can. A demand charge is prorated to the run.")
