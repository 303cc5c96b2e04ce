"""Plans each reference case as a user would, and prints its cost and time beside the reference.

python benchmarks/references.py PRICE_FOLDER [NAME...]
"""

import json
import subprocess
import sys
from pathlib import Path

ONTARIO, MELT = "ontario_2011-10-12.csv", "melt_shop_day.csv"
GERMANY, MIDNIGHT = "germany_2020-08-08.csv", "--start=2026-07-01T00:00+08:00"


def first_heats(count: int) -> list[str]:
    return ["--set=reserve=null", *(f"--set=routes.heats.orders.{n}=null" for n in range(count + 1, 25))]


# What it is, the example, its prices, further arguments, and the best known or published cost.
CASES: list[tuple[str, str, str | None, list[str], float]] = [
    ("60 min", "flour-mill", ONTARIO, ["--step=60min"], 108.762),
    ("15 min", "flour-mill", ONTARIO, [], 108.684),
    ("60 min, no demand charge", "flour-mill", ONTARIO, ["--step=60min", "--set=tariff.demand=null"], 71.166),
    ("60 min, 1 pu", "pump-station", ONTARIO, ["--step=60min", "--set=feeder=null"], 166.427),
    ("15 min, 1 pu", "pump-station", ONTARIO, ["--set=feeder=null"], 166.162),
    ("60 min, tap free", "pump-station", ONTARIO, ["--step=60min"], 156.2),
    ("47 h", "steel-mill", "pjm_comed_2014-03-20.csv", ["--horizon=47h"], -983_573),
    ("6 groups, reserve", "melt-shop", MELT, [], 84_690),
    ("6 groups", "melt-shop", MELT, first_heats(24), 86_346),
    ("5 groups", "melt-shop", MELT, first_heats(20), 69_731),
    ("4 groups", "melt-shop", MELT, first_heats(17), 57_824),
    ("3 groups", "melt-shop", MELT, first_heats(12), 39_307),
    ("60 min", "tire-plant", None, [MIDNIGHT, "--step=60min"], 22_347.7),
    ("15 min", "tire-plant", None, [MIDNIGHT], 22_143.5),
    ("24 h", "flex-loads-1", GERMANY, [], -795.750),
    ("24 h", "flex-loads-2", GERMANY, [], -671.635),
    ("48 h", "flex-loads-3", GERMANY, [], -1_275.178),
]


def main(folder: Path, names: list[str]) -> None:
    print("| example | case | cost | reference | off | seconds |\n|---|---|---|---|---|---|")
    for case, example, prices, arguments, reference in CASES:
        if names and example not in names:
            continue
        command = [sys.executable, "-m", "ehms", "plan", example, "--json", *arguments]
        command += ["--prices", str(folder / prices)] if prices else []
        plan = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        cost, off = plan["cost"], (plan["cost"] - reference) / abs(reference)
        print(
            f"| {example} | {case} | {cost:,.3f} | {reference:,} | {off:+.2%} | {plan['seconds']:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
