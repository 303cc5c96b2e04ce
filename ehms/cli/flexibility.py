"""`ehms efdm`."""

import json
import re
import sys
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from ehms.cli.options import (
    AsJson,
    Column,
    DateOrder,
    Overrides,
    Sheet,
    Stamps,
    Where,
    file_hints,
    print_json,
)
from ehms.errors import InputError, NoResultError

if TYPE_CHECKING:
    from ehms.efdm.space import Space
    from ehms.series.intervals import Series
    from ehms.series.sources import File
    from ehms.site.site import Site


def efdm(
    document: Annotated[Path, typer.Argument(metavar="SPACE.json", help="An EFDM 1.0 flexibility space.")],
    prices: Annotated[
        list[Path], typer.Option(metavar="FILE", help="A market's prices; repeat it for a choice.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", metavar="FILE", help="Where the package goes.")
    ] = None,
    column: Column = None,
    where: Where = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    unit: Annotated[str, typer.Option(help="Of prices that state none.")] = "EUR/MWh",
    timezone: Annotated[str, typer.Option(help="The clock of times without an offset.")] = "Europe/Berlin",
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Default: where the prices begin.")
    ] = None,
    horizon: Annotated[str | None, typer.Option(metavar="24h", help="Default: to the prices' end.")] = None,
    step: Annotated[str | None, typer.Option(metavar="15min", help="Default: the finest market's.")] = None,
    grid_limit: Annotated[
        str | None, typer.Option(metavar="5MW", help="The most that all loads together may add or shed.")
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Plan an EFDM flexibility space, and write the measures package that earns most."""
    from ehms.assets.flexible.physics import FlexibleLoad
    from ehms.efdm.package import measures, package
    from ehms.efdm.space import read_space
    from ehms.planning.options import Options
    from ehms.planning.worker import Worker
    from ehms.series.clock import find_zone, iso, parse_time
    from ehms.series.grid import TimeGrid
    from ehms.series.sources import File
    from ehms.text import read_text

    output = output or Path(f"{document.stem}.measures.json")
    if output.exists() and any(path.exists() and output.samefile(path) for path in (document, *prices)):
        raise InputError(f"--output {output}: the plan is made from this file; name another")
    space, zone = read_space(read_text(document), str(document), ordered_in_time=True), find_zone(timezone)
    hints = file_hints(column, where, None, stamps, date_order, sheet)
    markets = {path: File(path, zone, "EUR/kWh", unit, hints) for path in prices}
    known_prices = [file.series(0, 0) for file in markets.values()]
    begin = parse_time(start, zone) if start else max(float(series.starts[0]) for series in known_prices)
    if (known := min(float(series.ends[-1]) for series in known_prices) - begin) <= 0:
        raise InputError(f"--prices: not every file has prices from {iso(begin, zone)} on")
    flags = {
        "timezone": ("--timezone", timezone),
        "control.step": ("--step", step or f"{min(map(_resolution, known_prices))} s"),
        "control.horizon": ("--horizon", horizon or f"{known} s"),
        "tariff.connection_limit": ("--grid-limit", grid_limit),
        "tariff.export.limit": ("--grid-limit", grid_limit),
    }
    with Worker() as worker:
        site = _site(space, markets, flags, overrides or [])
        snapshot = site.snapshot(TimeGrid.covering(begin, site.control.step, site.control.horizon, zone))
        if snapshot.filled:
            raise InputError(
                "--prices: some of the horizon has no price; give --start or a shorter --horizon"
            )
        plan = worker.plan(site, snapshot, Options.of(site.control))
    if plan.shortfalls:
        raise NoResultError(
            "\n".join(f"no measures honour the document: {shortfall}" for shortfall in plan.shortfalls)
        )
    result, notes = site.simulate(snapshot, plan.setpoints()), list(space.notes)
    found = []
    for load in space.loads.values():
        uses = measures(load, cast(FlexibleLoad, site.assets[load.name]), result)
        found += uses
        if uses and load.confirm_by is not None:
            notes.append(f"{load.name} must be ordered by {iso(load.confirm_by, zone)}")
    written = package(found, -plan.cost, datetime.now(UTC)) if found else None
    if written:
        try:
            output.write_text(json.dumps(written, indent=2) + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"--output {output}: {error.strerror}") from None
    rows = [
        {
            "load": m.load.name,
            "market": m.market,
            "start": iso(m.profile[0][0], zone),
            "end": iso(m.profile[-1][0], zone),
            **{key: round(getattr(m, key), 3) + 0.0 for key in ("energy_kwh", "reward", "cost")},
        }
        for m in sorted(found, key=lambda measure: measure.profile[0][0])
    ]
    report = {
        "profit": 0.0 - plan.cost,
        "cost": plan.cost,
        "currency": "EUR",
        "verified": True,
        "measures": rows,
        "output": str(output) if written else None,
        "package": written,
        "warnings": notes,
    }
    (print_json if as_json else _print_report)(report)


def _resolution(prices: "Series") -> float:
    return min(float((prices.ends - prices.starts).min()), 3600.0)


def _site(
    space: "Space",
    markets: "dict[Path, File]",
    flags: dict[str, tuple[str, Any]],
    overrides: list[str],
) -> "Site":
    """A site that holds only the document's loads. It buys and sells energy at the same price."""
    from ehms.site.loading import build_site
    from ehms.sitefile.document import Document

    sources, names = [], [re.sub(r"\W+", "_", path.stem) for path in markets]
    for path, file in markets.items():
        keys = {"file": str(path), "unit": file.stated_unit or file.unit, **asdict(file.hints)}
        sources.append({key: value for key, value in keys.items() if value})
    if len(set(names)) < len(names):
        raise InputError("--prices: two files have the same name, which is to name their market")
    data: dict[str, Any] = {"name": "efdm", "control": {"gap": 0}}
    data["tariff"] = {"currency": "EUR", "energy": sources[0], "export": {"price": "energy"}}
    data["markets"] = {
        name: {"price": source, "block": f"{_resolution(file.series(0, 0))} s"}
        for name, source, file in zip(names, sources, markets.values(), strict=True)
    }
    for load in space.loads.values():
        load.keys["markets"] = names
    document = Document("ehms efdm", data)
    for key, (option, value) in flags.items():
        if value is not None:
            document.put(key.split("."), value, option)
    for override in overrides:
        document.override(override)
    return build_site(document, Path(), spaces=[space])


def _print_report(report: dict[str, Any]) -> None:
    from ehms.cli.console import print_table
    from ehms.units import figure

    for warning in report["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    if not report["measures"]:
        print("No use of any load pays, so no package was written.")
        return
    rows = (
        [
            m["load"],
            m["market"],
            *(m[key][5:16].replace("T", " ") for key in ("start", "end")),
            figure(m["energy_kwh"]),
            f"{m['reward']:,.2f}",
            f"{m['cost']:,.2f}",
        ]
        for m in report["measures"]
    )
    print_table(["load", "market", "start", "end", "kWh", "reward", "own cost"], rows, numbers_from=4)
    print(f"Profit   {report['profit']:,.2f} EUR\nWrote    {report['output']}")
