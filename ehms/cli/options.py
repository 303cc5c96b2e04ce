"""Arguments that several commands share, and the site that they describe."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ehms.errors import InputError

if TYPE_CHECKING:
    from ehms.series.clock import Instant
    from ehms.series.files import Hints
    from ehms.site.site import Site

_FILE = "Reading the series file"
# On a fast clock a cycle cannot take the minute that it may in a plant.
HURRY = "control.improve_for=0.4 s"
SiteName = Annotated[
    str, typer.Argument(metavar="SITE", help="A site file, its folder, or an example's name.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override the site file; repeatable."),
]
Prices = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Energy prices to use instead of the site's.")
]
Column = Annotated[str | None, typer.Option(help="Of the file, where it has several.", rich_help_panel=_FILE)]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=VALUE", help="Read only these rows; repeatable.", rich_help_panel=_FILE),
]
FileZone = Annotated[
    str | None, typer.Option("--timezone", help="Of its times without an offset.", rich_help_panel=_FILE)
]
Stamps = Annotated[
    Literal["start", "end"] | None,
    typer.Option(help="What its times mark of an interval.", rich_help_panel=_FILE),
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None,
    typer.Option(help="For dates such as 01/02/2026.", rich_help_panel=_FILE),
]
Sheet = Annotated[str | None, typer.Option(help="Of a workbook with several.", rich_help_panel=_FILE)]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="ISO 8601, on the site's clock unless it has an offset. Default: where --prices begins.",
    ),
]
Ideal = Annotated[bool, typer.Option("--ideal", help="Simulate a plant that does just what its file says.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Broker = Annotated[
    str | None, typer.Option(metavar="HOST[:PORT]", help="The MQTT broker, instead of the site's.")
]
Database = Annotated[
    str | None,
    typer.Option("--history", metavar="FILE|URL", help="The history database, instead of the site's."),
]


def file_hints(
    column: str | None,
    where: list[str] | None,
    timezone: str | None,
    stamps: Any,
    date_order: Any,
    sheet: str | None,
) -> "Hints":
    from ehms.series.clock import find_zone
    from ehms.series.files import Hints

    for written in where or ():
        if "=" not in written:
            raise InputError(f"--where {written}: write it as COLUMN=VALUE")
    pairs = {
        key.strip(): value.strip()
        for key, _, value in (condition.partition("=") for condition in where or ())
    }
    return Hints(column, pairs, find_zone(timezone) if timezone else None, stamps, date_order, sheet)


def open_site(
    name: str,
    overrides: Sequence[str | tuple[str, str]] | None,
    flags: Mapping[str, tuple[str, Any]] | None = None,
    prices: Path | None = None,
    hints: "Hints | None" = None,
) -> "Site":
    """`flags` maps a key of the site file to the option that sets it and its value, if it was given."""
    from ehms.control.links import driver_settings
    from ehms.series.files import Hints
    from ehms.site.loading import PriceFile, load_site

    if (hints := hints or Hints()) != Hints() and not prices:
        raise InputError("--column and the other options for reading a file need --prices")
    site = load_site(name, with_flags(overrides, flags), PriceFile(prices, hints) if prices else None)
    driver_settings(site)
    return site


def with_flags(
    overrides: Sequence[str | tuple[str, str]] | None, flags: Mapping[str, tuple[str, Any]] | None
) -> list[str | tuple[str, str]]:
    given = [
        (f"{key}={json.dumps(v, ensure_ascii=False)}", option)
        for key, (option, v) in (flags or {}).items()
        if v is not None
    ]
    return [*(overrides or []), *given]


def broker_flags(broker: str | None) -> dict[str, tuple[str, Any]]:
    address = re.fullmatch(r"(?:mqtt://)?(\[[^\]]+\]|[^:/@\s]*)(?::([0-9]+))?", broker or "")
    if not address:
        raise InputError("--broker: write it as HOST or HOST:PORT, with an IPv6 address in brackets")
    host, port = address[1].strip("[]"), address[2]
    return {
        "drivers.mqtt.host": ("--broker", host or None),
        "drivers.mqtt.port": ("--broker", int(port) if port else None),
    }


def history_flag(location: str | None) -> dict[str, tuple[str, Any]]:
    if location and "://" not in location:
        location = str(Path(location).absolute())
    return {"history.database": ("--history", location)}


def moment_of(option: str, written: str | None, zone: tzinfo, otherwise: "Instant") -> "Instant":
    from ehms.series.clock import parse_time

    try:
        return parse_time(written, zone) if written else otherwise
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def starting_time(site: "Site", start: str | None, from_prices: bool, otherwise: "Instant") -> "Instant":
    given = moment_of("--start", start, site.zone, otherwise) if start else None
    return site.first_moment(given, from_prices, otherwise)


def refuse_to_overwrite(option: str, path: Path | None, site: "Site") -> None:
    inputs = [Path(site.document.source), *(file.path for file in site.files().values())]
    inputs += [site.orders_file.path] if site.orders_file else []
    if path and path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{option} {path}: the plan is made from this file; name another")


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))
