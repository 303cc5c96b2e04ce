"""`ehms init`, `ehms check` and `ehms schema`."""

import json
import re
import shlex
import shutil
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ehms.cli.options import AsJson, Broker, Overrides, SiteName, broker_flags, open_site, print_json
from ehms.errors import InputError, suggest

_FIRST_EXAMPLE = "flour-mill"
_SCHEMA_FILE = "site.schema.json"


def site_schema() -> dict[str, Any]:
    """The site file's JSON Schema, with the settings of each installed driver."""
    from pydantic import create_model

    from ehms.control.links import driver_names, driver_type
    from ehms.sitefile.spec import SiteSpec
    from ehms.spec.base import Spec

    drivers: dict[str, Any] = {}
    for name in driver_names():
        with suppress(InputError):  # its extra is not installed
            drivers[name] = (driver_type(name).settings_type | None, None)
    whole = create_model(
        "Site",
        __base__=SiteSpec,
        __doc__=SiteSpec.__doc__,
        drivers=(create_model("Drivers", __base__=Spec, **drivers), None),
    )

    def for_editors(node: Any) -> Any:
        """Without defaults, which pydantic gives in inner units rather than as they are written."""
        if isinstance(node, dict):
            forms = {"oneOf": "anyOf"}  # the forms of a key may overlap, as "energy" and a price do
            return {
                forms.get(key, key): for_editors(value) for key, value in node.items() if key != "default"
            }
        return [for_editors(item) for item in node] if isinstance(node, list) else node

    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **for_editors(whole.model_json_schema()),
    }


def schema() -> None:
    """Print the site file's JSON Schema, for editors."""
    print_json(site_schema())


def init(
    words: Annotated[
        list[str], typer.Argument(metavar="[EXAMPLE] DIR", help="An example, and the folder to fill.")
    ],
) -> None:
    """Start a site of your own from an example."""
    from ehms.site.loading import SITE_FILE, examples

    if len(words) > 2:
        raise InputError("give a folder, or an example and a folder")
    # One word that names an example starts that example in a folder of the same name.
    example = words[0] if len(words) == 2 or words[0] in examples() else _FIRST_EXAMPLE
    if example not in examples():
        raise InputError(f"there is no example '{example}'{suggest(example, examples())}")
    source, folder = examples()[example].parent, Path(words[-1])
    files = [path.name for path in source.iterdir() if path.is_file()]
    if taken := [name for name in (*files, _SCHEMA_FILE) if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} exists already; nothing was written")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in files:
            shutil.copyfile(source / name, folder / name)
        text = (folder / SITE_FILE).read_text(encoding="utf-8").replace(f"../{_SCHEMA_FILE}", _SCHEMA_FILE)
        (folder / SITE_FILE).write_text(text, encoding="utf-8")
        (folder / _SCHEMA_FILE).write_text(json.dumps(site_schema(), indent=2), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    print(f"Wrote {folder / SITE_FILE} from the example {example}. Edit it, then:")
    for command in ("check", "plan", "demo"):
        print(f"  ehms {command} {shlex.quote(str(folder))}")


def check(
    site_name: SiteName,
    live: Annotated[
        bool, typer.Option("--live", help="Connect, and show each signal's value. Sends nothing.")
    ] = False,
    wait: Annotated[
        float, typer.Option(min=0.5, metavar="SECONDS", help="How long --live listens at most.")
    ] = 15,
    broker: Broker = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Check a site file, and list the signals and setpoints that the plant must exchange."""
    from ehms.cli.console import print_table
    from ehms.control.links import make_drivers
    from ehms.planning.lookahead.reach import beyond_look_ahead, timed_rules
    from ehms.plugin.asset import Stage
    from ehms.site.warnings import warnings

    site = open_site(site_name, overrides, broker_flags(broker))
    site.require_orders()
    doubts = warnings(site, time.time())
    try:
        make_drivers(site, time.time, lambda _: None, listens_only=True)
    except InputError as error:
        if live or not re.search(r"\.(password|client_secret|tls)\b", str(error)):
            raise
        doubts.append(str(error))  # a secret may be readable only by the service's user
    signals = [
        {
            "asset": asset,
            "signal": name,
            "unit": s.unit,
            "kind": s.kind,
            "required": s.required,
            "meaning": s.meaning,
        }
        for (asset, name), s in site.signals().items()
    ]
    setpoints = [
        {"asset": asset.name, "value": name, "unit": s.unit, "kind": s.kind, "meaning": s.meaning}
        for asset in site.commanded
        for name, s in asset.setpoints.items()
    ]
    report = {"site": site.name, "signals": signals, "setpoints": setpoints, "warnings": doubts}
    report["beyond_look_ahead"] = unhelped = beyond_look_ahead(site)
    report["rules_beyond_look_ahead"] = ignored = timed_rules(site)
    if live:
        from ehms.cli.live import check_live

        check_live(site, wait, report, as_json)
    if as_json:
        print_json(report)
        return

    def unit(entry: dict[str, Any]) -> str:
        return "true/false" if entry["kind"] == "boolean" else str(entry["unit"])

    reads = (
        [f"telemetry/{s['asset']}/{s['signal']}", unit(s), "yes" if s["required"] else "", str(s["meaning"])]
        for s in signals
    )
    print_table(["reads", "unit", "needed", "meaning"], reads)
    print_table(
        ["sends", "value", "unit", "meaning"],
        ([f"setpoint/{s['asset']}", s["value"], unit(s), s["meaning"]] for s in setpoints),
    )
    for warning in doubts:
        print(f"warning: {warning}")
    if unhelped:
        print(
            f"note: batches or flexible loads fill or empty {', '.join(unhelped)}, so the look-ahead only "
            "keeps what later days need there; to move that work to cheaper days, lengthen control.horizon"
        )
    if ignored:
        print(
            f"note: the look-ahead ignores timed rules ({'; '.join(ignored)}), and may expect too much "
            "of later days; if they limit the output, let control.horizon reach the deadlines"
        )
    # The meter and the tariff's parts are assets too, but no user thinks of them so.
    counts = Counter(a.kind for a in site.assets.values() if a.place or a.stage < Stage.METER)
    contents = ", ".join(f"{kind} ×{count}" for kind, count in counts.items())
    print(f"{site.name} is valid, in {site.control.mode} mode: {contents or 'no assets'}.")
