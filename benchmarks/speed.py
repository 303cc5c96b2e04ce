"""Prints the tables of docs/figures.md that compare speed. Run it on an idle machine: `make bench`."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.cases import CASES, FLEX, MILL_FINALS, ONTARIO, OTHER_DAYS, Case, write_prices
from benchmarks.mills import write_plant

PEERS = Path(__file__).parent / "peers"
REQUIREMENTS = {
    "flixopt": ["flixopt==9.1.0"],
    "oemof": ["oemof.solph==0.6.5", "highspy"],
    "emhass": ["emhass==0.18.7"],
}
Row = list[str]


def last_line(*command: Any) -> dict[str, Any]:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(json.loads(done.stdout.splitlines()[-1]))


def measure(function: str, *arguments: Any, **options: Any) -> dict[str, Any]:
    return last_line(
        sys.executable, "-m", "benchmarks.one", function, json.dumps([arguments, options], default=str)
    )


def shown(value: float | None, form: str = ".1f") -> str:
    return "–" if value is None else format(value, form)


def gap(run: dict[str, Any]) -> str:
    if None in (run["cost"], run["bound"]):
        return "–"
    return f"{(run['cost'] - run['bound']) / abs(run['cost']):.2%}"


class Bench:
    def __init__(self, settings: argparse.Namespace, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self.cases = [case for case in CASES if case.example in (settings.example or [case.example])]

    def prices(self, file: str | None, day: str, site: str) -> Path | None:
        return write_prices(self.settings.data, file, day, site, self.folder) if file else None

    def textbook(self) -> Iterator[Row]:
        yield [
            "example",
            "prices",
            "model",
            "cost",
            "s",
            "first plan, s",
            "within 0.5 %, s",
            "0.1 %, s",
            "proven gap",
            "MB",
        ]
        for case in self.cases:
            for day in case.days:
                yield from self._beside_textbook(case, day)

    def _beside_textbook(self, case: Case, day: str) -> Iterator[Row]:
        prices = self.prices(case.prices, day, case.example)
        theirs = measure("textbook", *case.textbook, prices, self.settings.seconds)
        site = (case.example, case.changes, prices)
        seconds = self.settings.seconds
        tenth = {"time_limit": seconds / 10, "improve_for": seconds} if case.hard else {}
        ours = measure("plan", *site, **tenth)
        best = min((cost for run in (ours, theirs) for _, cost in run["found"]), default=0)
        for name, run in (("ehms", ours), ("textbook", theirs)):
            reached = (
                min((at for at, cost in run["found"] if cost - best <= share * abs(best)), default=None)
                for share in (float("inf"), 0.005, 0.001)
            )
            head = [case.example, day] if run is ours else ["", ""]
            figures = [shown(run["cost"], ",.2f"), shown(run["seconds"], ".2f"), *map(shown, reached)]
            yield [*head, name, *figures, gap(run), f"{run['megabytes']:.0f}"]

    def loop(self) -> Iterator[Row]:
        yield [
            "example",
            "cold plan, s",
            "median re-plan, s",
            "ratio",
            "slowest, s",
            "limit to setpoints, s",
            "limit met",
            "MB",
        ]
        for case in (case for case in self.cases if case.hard or case is CASES[0]):
            prices = self.prices(case.prices, "reference", case.example)
            cold = measure("plan", case.example, [], prices)["seconds"]
            warm = measure("closed_loop", case.example, prices)
            times = (cold, warm["replan"], warm["replan"] / cold, warm["slowest"], warm["limit"])
            yield [
                case.example,
                *(f"{figure:.2f}" for figure in times),
                "yes" if warm["met"] else "no",
                f"{warm['megabytes']:.0f}",
            ]

    def size(self) -> Iterator[Row]:
        yield ["mills", "processes", "s", "proven gap", "formulate, s", "verify, s", "MB"]
        for mills in (1, 3, 10, 30):
            site = write_plant(mills, self.folder)
            prices = self.prices("pjm_comed_2014-03-20.csv", "reference", str(site))
            run = measure("plan", site, [], prices, time_limit=max(60, 6 * mills))
            times = (shown(run.get(key), ".3f") for key in ("formulate", "verify"))
            yield [
                str(mills),
                str(5 * mills),
                shown(run["seconds"]),
                gap(run),
                *times,
                f"{run['megabytes']:.0f}",
            ]

    def peers(self) -> Iterator[Row]:
        yield ["case", "prices", "peer", "its cost", "ours", "its s", "ours", "its MB", "ours"]
        for peer, packages in REQUIREMENTS.items():
            python = self.settings.peers / peer / "bin/python"
            if not (ready := python.with_name("ready")).exists():
                subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
                subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
                ready.touch()
            site, file = (str(PEERS / "battery.yaml"), FLEX) if peer == "emhass" else ("flour-mill", ONTARIO)
            changes = () if peer == "emhass" else MILL_FINALS
            for day in ("reference", *OTHER_DAYS):
                prices = self.prices(file, day, site)
                runs = (
                    last_line(python, PEERS / f"with_{peer}.py", prices),
                    measure("plan", site, changes, prices),
                )
                forms = {"cost": ",.3f", "seconds": ".2f", "megabytes": ".0f"}
                yield [
                    Path(site).stem,
                    day,
                    peer,
                    *(shown(run[key], form) for key, form in forms.items() for run in runs),
                ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with days/ and prices/")
    parser.add_argument("--table", action="append", choices=["textbook", "loop", "size", "peers"])
    parser.add_argument("--example", action="append")
    parser.add_argument("--seconds", type=float, default=40, help="for the textbook; ehms gets a tenth")
    parser.add_argument("--peers", type=Path, default=Path("build/peers"), help="for their environments")
    settings = parser.parse_args()
    if not (settings.data / "days").is_dir():
        parser.error(f"{settings.data} does not hold the public price files")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(settings, Path(folder))
        for name in settings.table or ["textbook", "loop", "size", "peers"]:
            table: Callable[[], Iterator[Row]] = getattr(bench, name)
            for index, row in enumerate(table()):
                print(f"| {' | '.join(row)} |" + f"\n{'|---' * len(row)}|" * (not index), flush=True)
            print()


if __name__ == "__main__":
    main()
