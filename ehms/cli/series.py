"""`ehms series`."""

from pathlib import Path
from typing import Annotated

import typer

from ehms.cli.options import AsJson, Column, DateOrder, FileZone, Sheet, Stamps, Where, file_hints, print_json
from ehms.errors import InputError

_SHOWN = 4


def series(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="CSV, xlsx, JSON, ENTSO-E XML or Green Button.")
    ],
    column: Column = None,
    where: Where = None,
    timezone: FileZone = None,
    unit: Annotated[str | None, typer.Option(help="Of a file that states none.")] = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    as_json: AsJson = False,
) -> None:
    """Show how a file of prices, readings or weather is understood."""
    from datetime import UTC

    import numpy as np

    from ehms.cli.console import print_table
    from ehms.series.clock import HOUR, iso
    from ehms.series.files import read_series
    from ehms.series.files.headers import same_unit

    hints = file_hints(column, where, timezone, stamps, date_order, sheet)
    found = read_series(file, None, hints)
    if found.unit and unit and not same_unit(found.unit, unit):
        raise InputError(f"--unit: {file} says that it is in {found.unit}, not in {unit}")
    data = found.series
    zone = found.zone or hints.timezone or UTC
    unit = found.unit or unit
    gaps = data.starts[1:] - data.ends[:-1]
    if as_json:
        intervals = [
            {"start": iso(a, zone), "end": iso(b, zone), "value": value} for a, b, value in data.intervals()
        ]
        facts = {
            "column": found.column,
            "timezone": str(zone),
            "stamps": found.stamps,
            "publisher": found.publisher or None,
        }
        print_json({"unit": unit, **facts, "gaps": int((gaps > 0).sum()), "intervals": intervals})
        return
    rows = [[iso(a, zone), iso(b, zone), f"{value:.10g}"] for a, b, value in data.intervals()]
    if len(rows) > 2 * _SHOWN + 1:
        rows[_SHOWN:-_SHOWN] = [["…"] * 3]
    print_table(["start", "end", unit or "value"], rows, numbers_from=2)
    lengths = " and ".join(f"{minutes:g}" for minutes in np.unique((data.ends - data.starts) / 60)[:5])
    print(f"Column   '{found.column}', in {unit or 'no stated unit; give --unit'}")
    print(f"Times    each interval's {found.stamps}, {f'in {found.zone}' if found.zone else 'with offsets'}")
    low, high = data.values.min(), data.values.max()
    print(f"Values   {len(data):,} intervals of {lengths} min, from {low:g} to {high:g}")
    if gaps.any():
        first = iso(data.ends[:-1][gaps > 0][0], zone)
        print(
            f"Gaps     {(gaps > 0).sum():,}, of {gaps.sum() / HOUR:g} h in all; the first begins at {first}"
        )
    if found.publisher:
        print(f"Assumed  the conventions of {found.publisher}")
