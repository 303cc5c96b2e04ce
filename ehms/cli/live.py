"""`ehms check --live`."""

import math
import time
from dataclasses import asdict
from typing import Any

import typer

from ehms.cli.console import print_table
from ehms.cli.options import print_json
from ehms.service.go_live import go_live_list
from ehms.service.listening import listen
from ehms.site.site import Site
from ehms.units import figure

_VERDICTS = {True: "ok", False: "NO", None: "?"}


def check_live(site: Site, seconds: float, report: dict[str, Any], as_json: bool) -> None:
    """Exits with 1 unless every link is up and every required signal is good."""
    heard, rules, rows = listen(site, seconds), site.signal_rules(), report["signals"]
    for row in rows:
        reading = heard.readings.get(key := (row["asset"], row["signal"]))
        row["value"] = reading.value if reading and math.isfinite(reading.value) else None
        row["age"] = round(time.time() - reading.time, 1) if reading and not reading.retained else None
        if reading is None:
            row["state"] = "not heard"
        elif reading.retained:
            row["state"] = "good" if rules[key].fresh_with else "retained, of unknown age"
        elif not reading.good or row["value"] is None:
            row["state"] = "bad"
        else:
            row["state"] = "stale" if row["age"] > rules[key].stale_after else "good"
    lacking = sum(row["required"] and row["state"] != "good" for row in rows)
    good = {
        (row["asset"], row["signal"]) for row in rows if row["state"] == "good" and row["value"] is not None
    }
    checks = go_live_list(site, heard, good)
    if as_json:
        print_json(
            {
                **report,
                "links": heard.links,
                "faults": list(heard.faults),
                "go_live": [asdict(check) for check in checks],
            }
        )
    else:
        print_table(["signal", "value", "unit", "age", "state"], map(_cells, rows))
        for peer, connected in heard.links.items():
            print(f"Link     {peer}, {'connected' if connected else 'NOT connected'}")
        for fault in list(heard.faults)[:20]:
            print(f"warning: {fault}")
        print(
            f"Required signals that are lacking: {lacking}." if lacking else "Every required signal is there."
        )
        print("\nBefore going live:")
        for check in checks:
            print(f"  {_VERDICTS[check.ok]:<3} {check.check:<8} {check.detail}")
    raise typer.Exit(int(bool(lacking) or not all(heard.links.values())))


def _cells(row: dict[str, Any]) -> list[str]:
    value = ""
    if row["value"] is not None:
        value = str(bool(row["value"])).lower() if row["kind"] == "boolean" else figure(row["value"])
    state = row["state"].upper() if row["required"] and row["state"] != "good" else row["state"]
    age = "" if row["age"] is None else f"{row['age']:g} s"
    return [f"{row['asset']}/{row['signal']}", value, row["unit"], age, state]
