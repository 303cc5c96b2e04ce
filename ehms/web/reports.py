"""Pages that stand alone in one file: a plan, and a backtest."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ehms.planning.plan import Plan, PlannedShortfall
from ehms.plugin.capabilities import Resource, trends
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.simulation.backtest.result import TITLES, Result
from ehms.site.site import Site
from ehms.tariff.periods import meter_intervals
from ehms.units import factor, figure
from ehms.web.charts import Chart, Panel, Role, line, plan_chart

STATIC = Path(__file__).parent / "static"
Table = tuple[list[str], list[list[str]]]

_ROLES: dict[str, Role] = {"": "planned", "baseline": "rival", "foresight": "ideal"}
_MOST_POINTS = 9000
_MOST_CHARTS = 12
_MOST_SHORTFALLS = 50
_METHOD = """ehms ran its real cycle against a simulated plant, and knew at each moment only what was known
then: {}, and only the past of any other series. Price-blind is the same plant, which makes each day what
ehms made, as early in the day as it can. Perfect foresight plans each month in one piece, with every price
and load known. All three end with the same output and stocks, and are billed alike; a demand charge counts
for the share of its period that the backtest covers."""


def bills(summary: dict[str, Any], titles: Mapping[str, str]) -> Table:
    """The bills of a run and of the runs that it is compared with, side by side."""

    def each(key: str) -> list[Any]:
        return [summary[f"{name}_{key}" if name else key] for name in titles]

    lines = dict.fromkeys(name for side in each("breakdown") for name in side)
    money = {name: [side.get(name, 0) for side in each("breakdown")] for name in lines}
    money["total"] = each("cost")
    rows = [[f"{name}, {summary['currency']}", *map(_money, amounts)] for name, amounts in money.items()]
    rows += [["peak, kW", *map(figure, each("peak_kw"))], ["energy, kWh", *map(figure, each("energy_kwh"))]]
    return ["", *titles.values()], rows


def comparison(results: Sequence[Result]) -> Table:
    rows = [
        [
            summary["case"],
            summary["currency"],
            *(_money(summary[key]) for key in ("cost", "baseline_cost", "foresight_cost", "saving")),
            _share(summary["share_of_foresight"]),
            figure(summary["peak_kw"]),
            str(len(summary["shortfalls"]) + len(summary["violations"])),
        ]
        for summary in (result.summary for result in results)
    ]
    return ["case", "in", *TITLES.values(), "saved", "of foresight's", "peak, kW", "missed"], rows


def plan_report(site: Site, plan: Plan) -> str:
    proof = (
        "not proven near the cheapest" if plan.gap is None else f"at most {plan.gap:.2%} above the cheapest"
    )
    parts = ", ".join(f"{name} {_money(amount)}" for name, amount in plan.breakdown.items())
    tiles = _tiles(
        ("Cost", f"{_money(plan.cost)} {plan.currency}", parts),
        ("Energy", f"{figure(plan.energy_kwh)} kWh", f"peak {figure(plan.peak_kw)} kW"),
        ("Checked", "verified", proof),
    )
    trouble = [
        *map(str, plan.shortfalls),
        *(f"{explanation.name}: {explanation.text}" for explanation in plan.explanations),
    ]
    span = _span(site, plan.grid.start, plan.grid.end)
    return _page(
        f"{site.name}: plan", span, tiles + _list(trouble, "trouble") + _chart(plan_chart(site, plan))
    )


def backtest_report(results: Sequence[Result]) -> str:
    case, body = results[0].case, ""
    if len(results) > 1:
        body += f"<section><h2>All cases</h2>{_table(comparison(results))}</section>"
    for index, result in enumerate(results):
        body += _case(result, len(results) > 1, with_chart=index < _MOST_CHARTS)
    known = (
        "each price as it began"
        if case.published is None
        else f"the next day's prices from {case.published // 60:02}:{case.published % 60:02}"
    )
    body += f"<section><h2>Method</h2><p>{_METHOD.format(known)}</p></section>"
    names = ", ".join(dict.fromkeys(result.case.site.name for result in results))
    return _page(f"{names}: backtest", _span(case.site, *case.span), body)


def _case(result: Result, titled: bool, with_chart: bool) -> str:
    summary, currency = result.summary, result.summary["currency"]
    saving, blind = summary["saving"], summary["baseline_cost"]
    tiles = _tiles(
        (
            "Lost" if (saving or 0) < 0 else "Saved",
            f"{_money(saving and abs(saving))} {currency}",
            f"{_share(abs(saving / blind))} of the price-blind bill" if blind else "",
        ),
        ("Bill with ehms", f"{_money(summary['cost'])} {currency}", f"{summary['cycles']:,} plans"),
        ("Of the best possible saving", _share(summary["share_of_foresight"]), "as with perfect foresight"),
        *(
            (f"Made of {name}", f"{figure(made['amount'])} {made['unit']}", "")
            for name, made in summary["produced"].items()
        ),
    )
    trouble = ["{name} {rule} at {time}".format(**broken) for broken in summary["violations"]]
    trouble += [str(PlannedShortfall(**missed)) for missed in summary["shortfalls"][:_MOST_SHORTFALLS]]
    trouble += [f"and {len(more)} more" for more in [summary["shortfalls"][_MOST_SHORTFALLS:]] if more]
    notes = summary["notes"] + ["No rule was broken, and no limit missed."] * (not trouble)
    table = _table(bills(summary, {name: TITLES[name] for name in result.results}))
    return (
        f"<h2 class='case'>{escape(summary['case'])}</h2>" * titled
        + f"{tiles}{_list(trouble, 'trouble')}"
        + f"<section><h2>The bill</h2>{table}{_list(notes, 'notes')}</section>"
        + (_chart(_backtest_chart(result)) if with_chart else "")
    )


def _backtest_chart(result: Result) -> Chart:
    site, run = result.case.site, result.results[""]
    grid = run.grid if len(run.grid) <= _MOST_POINTS else meter_intervals(run.grid, HOUR, site.zone)

    def means(steps: TimeGrid, values: Array) -> Array:
        return Series(steps.starts, steps.ends, values).means(grid)

    def lines(values: Mapping[str, Array], at_ends: bool = False) -> list[Any]:
        return [
            line(TITLES[name], _ROLES[name], grid, values[name], at_ends) for name in reversed(list(values))
        ]

    unit = site.price_unit
    price = means(run.grid, run.bill.price) * factor(f"{site.currency}/kWh", unit)
    power = {name: means(run.grid, run.meter.grid_kw) for name, run in result.results.items()}
    electricity = partial(Panel, group="Electricity", size="medium")
    panels = [
        electricity(title="Price", unit=unit, lines=[line("price", "measured", grid, price)]),
        electricity(title="Power", unit="kW", size="tall", from_zero=True, lines=lines(power)),
    ]
    if "baseline" in result.results:
        spent = {
            n: np.cumsum(means(run.grid, run.bill.price * run.meter.bought_kw) * grid.hours)
            for n, run in result.results.items()
        }
        saved = {name: spent["baseline"] - cost for name, cost in spent.items() if name != "baseline"}
        panels.append(
            electricity(title="Saved on energy", unit=site.currency, from_zero=True, lines=lines(saved, True))
        )
    products = [name for name, store in site.having(Resource).items() if store.has_dues]
    for asset in (asset for asset in site.assets if asset not in products):
        for signal in (t.signal for t in trends(site.assets[asset]) if t.group == "Levels" and t.from_zero):
            levels = {
                name: np.interp(grid.ends, run.grid.ends, run.report.outputs[asset][signal])
                for name, run in result.results.items()
            }
            unit = site.assets[asset].signals[signal].unit
            panels.append(
                Panel(group="Levels", title=asset, unit=unit, from_zero=True, lines=lines(levels, True))
            )
    return Chart(zone=site.zone.key, start=grid.start, end=grid.end, panels=panels)


def _money(amount: float | None) -> str:
    return "–" if amount is None else f"{amount:z,.2f}"


def _share(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


def _span(site: Site, start: Instant, end: Instant) -> str:
    return (
        f"{local(start, site.zone):%Y-%m-%d %H:%M} to {local(end, site.zone):%Y-%m-%d %H:%M}, {site.zone.key}"
    )


def _tiles(*tiles: tuple[str, str, str]) -> str:
    cells = (
        "<div class='tile'><h2>{}</h2><strong>{}</strong><p>{}</p></div>".format(*map(escape, tile))
        for tile in tiles
    )
    return f"<div class='tiles'>{''.join(cells)}</div>"


def _list(items: Sequence[str], style: str) -> str:
    return (
        f"<ul class='{style}'>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>" if items else ""
    )


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    headers, body = table
    return f"<table class='figures'>{row(headers, 'th')}{''.join(row(r, 'td') for r in body)}</table>"


def _chart(chart: Chart) -> str:
    data = chart.model_dump_json(exclude_defaults=True).replace("<", "\\u003c")
    return f"<section class='chart'><script type='application/json'>{data}</script></section>"


def _page(title: str, subtitle: str, body: str) -> str:
    style, script = ((STATIC / name).read_text(encoding="utf-8") for name in ("style.css", "charts.js"))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{style}</style></head>
<body><header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header><main class="report">{body}</main>
<script>{script}
for (const data of document.querySelectorAll(".chart > script"))
  new Chart(data.parentElement).show(JSON.parse(data.textContent));
</script></body></html>
"""
