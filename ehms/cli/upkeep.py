"""`ehms override`, `ehms export` and `ehms backup`."""

import getpass
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ehms.cli.options import (
    AsJson,
    Database,
    Overrides,
    SiteName,
    history_flag,
    moment_of,
    print_json,
    with_flags,
)
from ehms.cli.records import OptionalSite, read_history
from ehms.errors import InputError, NoResultError, suggest

if TYPE_CHECKING:
    from ehms.site.site import Site


def override(
    site_name: SiteName,
    action: Annotated[str, typer.Argument(metavar="out-of-service|off|on|target|shadow|cancel")],
    subject: Annotated[str | None, typer.Argument(metavar="[ASSET|ID]")] = None,
    value: Annotated[
        str | None, typer.Argument(help="The amount of a target, or a rate to be on at.")
    ] = None,
    duration: Annotated[str | None, typer.Option("--for", metavar="2h", help="How long it holds.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Instead of --for.")] = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Who asks. Default: your login.")] = None,
    reason: Annotated[str, typer.Option(help="For the record.")] = "",
    history: Database = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Overrule the optimiser for a while. 'ehms status' lists the overrides in force."""
    from ehms.series.clock import iso
    from ehms.service.local_socket import ask
    from ehms.site.loading import load_site, load_storage

    if action != "cancel" and (duration is None) == (until is None):
        raise InputError("say how long it holds, with either --for, as in '--for 8h', or --until")
    settings, now = with_flags(overrides, history_flag(history)), time.time()
    storage, zone = load_storage(site_name, settings)
    body: dict[str, Any] = (
        {"id": subject, "cancel": True}
        if action == "cancel"
        else {"action": action.replace("-", "_"), "asset": subject}
    )
    body |= {"value": value, "for": duration, "by": by or getpass.getuser(), "reason": reason}
    body["until"] = iso(moment_of("--until", until, zone, now)) if until else None
    body = {key: given for key, given in body.items() if given is not None}
    if answer := ask(storage.sockets, {"command": "override", "body": body}):
        record = answer["override"]
        if answer["fault"]:
            print(f"warning: it is in force, but a restart may lose it: {answer['fault']}", file=sys.stderr)
    else:
        record = _leave_in_history(load_site(site_name, settings, reads_series=False), now, body)
    if not record["cancel"]:
        record["until"] = iso(record["until"], zone)
    if as_json:
        print_json(record)
    elif record["cancel"]:
        print(f"Override {record['id']} is cancelled.")
    else:
        print(f"Override {record['id']} holds until {record['until']}.")


def _leave_in_history(site: "Site", now: float, body: dict[str, Any]) -> dict[str, Any]:
    """For a service that is stopped, or runs on another machine."""
    from ehms.control.operator.overrides import COMMAND_LINE, to_record
    from ehms.history.database import HistoryError
    from ehms.history.store import History
    from ehms.site.overrides import read_override

    record = to_record(read_override(site, now, body))
    History.read(site.database).close()  # a new database would be one that no service reads
    try:
        with History.open(site.database, site.name) as records:
            if record["cancel"] and all(row["body"]["id"] != record["id"] for row in records.overrides(0)):
                raise InputError(f"there is no override '{record['id']}'; 'ehms status' lists them")
            records.add_override(now, COMMAND_LINE, record)
    except HistoryError as error:
        raise NoResultError(f"no service answers here, and the override was not stored: {error}") from None
    return record


def export(
    site_name: OptionalSite = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to fill.")] = Path(
        "export"
    ),
    table: Annotated[
        list[str] | None, typer.Option(help="One table, such as telemetry; repeatable. Default: all.")
    ] = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME")] = None,
    history: Database = None,
    overrides: Overrides = None,
) -> None:
    """Write the history as CSV files that are safe to open in a spreadsheet."""
    from ehms.history import upkeep
    from ehms.series.clock import find_zone, local

    for name in set(table or ()) - set(upkeep.EXPORTS):
        raise InputError(f"--table: there is no table '{name}'{suggest(name, upkeep.EXPORTS)}")
    paths = {name: output / f"{name}.csv" for name in table or upkeep.EXPORTS}
    for path in filter(Path.exists, paths.values()):
        raise InputError(f"{path} exists already; nothing was written")
    with read_history(site_name, history, overrides) as records, records.transaction():
        cycle = records.last_cycle()
        zone = find_zone(records.site(cycle.site_revision)["timezone"] if cycle else "UTC")
        span = moment_of("--from", start, zone, -math.inf), moment_of("--to", end, zone, math.inf)
        try:
            output.mkdir(parents=True, exist_ok=True)
            for name, path in paths.items():
                try:
                    rows = upkeep.export(
                        records, name, span, path, lambda moment: local(moment, zone).isoformat()
                    )
                except BaseException:
                    path.unlink(missing_ok=True)  # half a table would pass for a whole one
                    raise
                print(f"{path}: {rows:,} rows")
        except OSError as error:
            raise InputError(f"--output {output}: {error.strerror}") from None


def backup(
    target: Annotated[str, typer.Argument(metavar="FILE|URL", help="A new file, or an empty database.")],
    site_name: OptionalSite = None,
    history: Database = None,
    overrides: Overrides = None,
) -> None:
    """Copy the history while the service runs. The copy is a history itself."""
    from ehms.history.upkeep import back_up

    with read_history(site_name, history, overrides) as records:
        back_up(records, target)
        print(f"Copied the history of {records.site_name}.")
