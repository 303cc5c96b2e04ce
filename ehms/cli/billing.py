"""`ehms bill`."""

from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ehms.cli.options import (
    AsJson,
    DateOrder,
    Overrides,
    Prices,
    Sheet,
    Stamps,
    Where,
    file_hints,
    open_site,
    print_json,
)
from ehms.errors import InputError

if TYPE_CHECKING:
    from ehms.series.intervals import Series
    from ehms.site.site import Site


def bill(
    tariff: Annotated[
        str, typer.Argument(metavar="SITE|RATE.json", help="A site, or a rate from OpenEI's URDB.")
    ],
    load: Annotated[Path, typer.Argument(metavar="LOAD", help="The meter's readings, as power or energy.")],
    column: Annotated[str | None, typer.Option(help="The column of LOAD, where it has several.")] = None,
    where: Where = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    unit: Annotated[
        str | None, typer.Option(help="The unit of LOAD, where it states none: kW, kWh, MW.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When a LOAD without times begins.")
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="1h", help="The interval of a LOAD without times.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(help="The clock that the tariff follows.")] = None,
    prices: Prices = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Price a metered load, line by line and month by month."""
    from ehms.series.clock import iso
    from ehms.series.files.load import follows_a_zone, read_load
    from ehms.site.bill import bill as work_out

    hints = file_hints(column, where, None, stamps, date_order, sheet)
    if tariff.lower().endswith(".json"):
        if not timezone and follows_a_zone(load, hints, start):
            raise InputError(
                f"{load} has times with an offset; give --timezone, the clock that the rate follows"
            )
        site = _site_of_rate(Path(tariff), timezone or "UTC", overrides)
    else:
        site = open_site(tariff, overrides, {"timezone": ("--timezone", timezone)}, prices)
    series: Series = read_load(load, site.zone, hints, unit, start, step)
    months = work_out(site, series)
    totals: dict[str, float] = defaultdict(float)
    for month in months:
        for line in month.lines:
            totals[line.name] += line.amount
    report = {
        "currency": site.currency,
        "bill": round(sum(totals.values()), 2),
        "breakdown": {name: round(amount, 2) for name, amount in totals.items()},
        "energy_kwh": round(sum(month.energy_kwh for month in months), 3),
        "peak_kw": max(month.peak_kw for month in months),
        "months": [
            {**asdict(m), "start": iso(m.start, site.zone), "end": iso(m.end, site.zone)} for m in months
        ],
        "warnings": site.notes,
    }
    if as_json:
        print_json(report)
    else:
        _print_bill(report)


def _site_of_rate(rate: Path, timezone: str, overrides: list[str] | None) -> "Site":
    from ehms.site.loading import build_site
    from ehms.sitefile.document import Document

    document = Document("ehms bill", {"name": "bill", "tariff": {"currency": "USD", "urdb": str(rate)}})
    document.put(["timezone"], timezone, "--timezone")
    for override in overrides or ():
        document.override(override)
    return build_site(document, Path())


def _print_bill(report: dict[str, Any]) -> None:
    from ehms.cli.console import print_table
    from ehms.units import figure

    rows, notes = [], list(report["warnings"])
    for month in report["months"]:
        first, lines = month["start"][:10], [line for line in month["lines"] if round(line["amount"], 2)]
        for index, line in enumerate(lines):
            quantity = f"{figure(line['quantity'])} {line['unit']}" if line["unit"] else ""
            rows.append(["" if index else first, line["name"], quantity, f"{line['amount']:,.2f}"])
        if month["missing_hours"]:
            notes.append(
                f"from {first}: {month['missing_hours']:g} h have no reading, and are billed as no use"
            )
        notes += [
            f"from {first}: {name} is not known throughout, and was filled in" for name in month["filled"]
        ]
    rows += [
        ["in all" * (not i), name, "", f"{sum_:,.2f}"]
        for i, (name, sum_) in enumerate(report["breakdown"].items())
    ]
    print_table(["from", "line", "quantity", report["currency"]], rows, numbers_from=2)
    print(f"Bill     {report['bill']:,.2f} {report['currency']} for {report['energy_kwh']:,.0f} kWh")
    for note in notes:
        print(f"warning: {note}")
