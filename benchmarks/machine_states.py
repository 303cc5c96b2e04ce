"""Plans an instance of Benedikt, Módos and Hanzálek's machine with standby states, as an ordinary site.

One machine does every job, each without a break, under prices that change in each interval. It is a batch
unit here, with a recipe for each length of job.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import ehms

_START = datetime(2026, 1, 5, tzinfo=UTC)
_MINUTES = 15
# With the powers in kW, this factor on the prices makes each interval cost its price times its power.
_PER_HOUR = 60 // _MINUTES


def site_file(instance: dict[str, Any], seconds: float) -> dict[str, Any]:
    """The plan leaves out the first and the last interval, in which the machine is in off state 0."""
    intervals, jobs = len(instance["prices"]) - 2, Counter(instance["jobs"])
    end = (_START + timedelta(minutes=intervals * _MINUTES)).isoformat()

    def phase(way: str, state: int) -> dict[str, str]:
        minutes, kw = instance[f"{way}Time"][state] * _MINUTES, instance[f"{way}PowerConsumption"][state]
        return {"time": f"{minutes} min"} | ({"power": f"{kw} kW"} if minutes else {})

    by_depth = sorted(enumerate(instance["OffPowerConsumption"]), key=lambda state: -state[1])
    machine = {
        "power": f"{instance['OnPowerConsumption']} kW",
        "standby_power": f"{instance['IdlePowerConsumption']} kW",
        "recipes": {
            f"job_{length}": {"duration": f"{length * _MINUTES} min", "makes": {f"done_{length}": "1 pcs"}}
            for length in sorted(jobs)
        },
        "standby": {
            f"off_{state}": {
                "power": f"{kw} kW",
                "startup": phase("OffOn", state),
                "shutdown": phase("OnOff", state),
            }
            for state, kw in by_depth
        },
        "initial": {"standby": "off_0"},
        "final": {"standby": "off_0"},
    }
    return {
        "name": "machine-states",
        "timezone": "UTC",
        "control": {
            "step": f"{_MINUTES} min",
            "horizon": f"{intervals * _MINUTES} min",
            "gap": "0.09 %",
            "time_limit": f"{seconds} s",
            "improve_for": f"{seconds} s",
        },
        "tariff": {"currency": "EUR", "energy": {"file": "prices.csv", "unit": "EUR/kWh"}},
        "stores": {
            f"done_{length}": {"produce": f"{count} pcs by {end}"} for length, count in sorted(jobs.items())
        },
        "batches": {"machine": machine},
    }


def write_site(instance: dict[str, Any], folder: Path, seconds: float) -> Path:
    rows = (
        f"{(_START + timedelta(minutes=index * _MINUTES)).isoformat()},{price * _PER_HOUR}"
        for index, price in enumerate(instance["prices"][1:-1])
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "prices.csv").write_text("\n".join(["start,price", *rows, ""]))
    (folder / "site.yaml").write_text(json.dumps(site_file(instance, seconds), indent=2))
    return folder / "site.yaml"


def solve(instance: dict[str, Any], folder: Path, seconds: float) -> dict[str, Any]:
    began, prices = time.perf_counter(), instance["prices"]
    plan = ehms.plan(ehms.load_site(write_site(instance, folder, seconds)), _START)
    if plan.shortfalls:
        raise SystemExit(f"the plan falls short: {plan.shortfalls[0]}")
    at_the_ends = instance["OffPowerConsumption"][0] * (prices[0] + prices[-1])
    return {
        "cost": round(plan.cost + at_the_ends, 6),
        "bound": None if plan.bound is None else round(plan.bound + at_the_ends, 6),
        "seconds": round(time.perf_counter() - began, 2),
        "jobs": len(plan.tasks),
        "verified": plan.verified,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="an instance, as JSON")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the site file in this folder")
    parser.add_argument("--seconds", type=float, default=26, help="the time limit of the search")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = solve(
            json.loads(arguments.file.read_text()), arguments.keep or Path(folder), arguments.seconds
        )
    print(
        json.dumps(result)
        if arguments.json
        else "\n".join(f"{key}: {value}" for key, value in result.items())
    )


if __name__ == "__main__":
    main()
