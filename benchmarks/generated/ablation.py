"""Switches each method of the search off in turn, to see whether it pays.

python -m benchmarks.generated.ablation DATA [--seeds tuning|1,2,3] [--seconds 4] [--only METHOD]
"""

import argparse
import math
import statistics
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.generated.cases import Case, seeds
from benchmarks.generated.runs import Run, planned
from benchmarks.generated.tables import header, row, shown
from ehms.milp.search import improvement, tuning
from ehms.milp.search.lns.adaptive import LargeNeighbourhoodSearch
from ehms.milp.search.lns.neighbourhoods import Neighbourhoods
from ehms.milp.search.primal_heuristic import PrimalHeuristic

Switch = AbstractContextManager[Any]
# One plant counts with at most this share. So does a greater shortfall, or no plan.
_MOST_SHARE = 0.05
# A plan counts as dearer or cheaper beyond this share.
_NOTABLE = 0.003
_NEIGHBOURHOODS = ("shifts", "RINS", "a window", "some assets")


def _without_neighbourhood(name: str) -> Switch:
    every = vars(Neighbourhoods)["rankings"].fget
    others = property(lambda self: {key: ranking for key, ranking in every(self).items() if key != name})
    return patch.object(Neighbourhoods, "rankings", others)


METHODS: dict[str, Callable[[], Switch]] = {
    "nothing": nullcontext,
    "diving": lambda: patch.object(PrimalHeuristic, "dive"),
    "construction": lambda: patch.object(PrimalHeuristic, "construct"),
    "LNS": lambda: patch.object(LargeNeighbourhoodSearch, "has_neighbourhoods", False),
    "peaks": lambda: patch.object(improvement, "raised_peaks", lambda *_: np.zeros(0)),
    "diving on routes": lambda: patch.object(PrimalHeuristic, "dive_through_routes"),
    "branch and bound": lambda: patch.object(tuning, "HEAD_START_SECONDS", math.inf),
    **{name: partial(_without_neighbourhood, name) for name in _NEIGHBOURHOODS},
}


def applies(method: str, case: Case) -> bool:
    if method == "diving on routes":
        return bool(case.formulation().problem.priority.any())
    return method != "peaks" or bool(case.site.demand_charges)


def above(run: Run, whole: Run) -> float:
    share = run.score.above(whole.score) if run.score and whole.score else bool(whole.score) - bool(run.score)
    return float(np.clip(share, -_MOST_SHARE, _MOST_SHARE))


def main(settings: argparse.Namespace) -> None:
    """The row `nothing` is a second run of the whole search, and shows how much of a difference is chance."""
    methods, results = settings.only or list(METHODS), defaultdict[str, list[tuple[float, float]]](list)
    header("seed", "plant", *methods)
    for seed in seeds(settings.seeds):
        case, cells = Case.of(seed, settings.data), dict.fromkeys(methods, "")
        whole = planned(case, settings.seconds)
        for method in (method for method in methods if applies(method, case)):
            with METHODS[method]():
                run = planned(case, settings.seconds)
            results[method].append((above(run, whole), run.seconds / whole.seconds))
            cells[method] = shown(above(run, whole))
        row(seed, case.label, *cells.values())
    print()
    header("without", "plants", "mean cost", "dearer on", "cheaper on", "time")
    for method, pairs in results.items():
        shares, times = zip(*pairs, strict=True)
        counts = (sum(sign * share > _NOTABLE for share in shares) for sign in (1, -1))
        time = f"{statistics.geometric_mean(times) - 1:+.0%}"
        row(method, len(shares), shown(statistics.mean(shares)), *counts, time)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with prices/")
    parser.add_argument("--seeds", default="tuning")
    parser.add_argument("--seconds", type=float, default=4)
    parser.add_argument("--only", action="append", choices=METHODS)
    main(parser.parse_args())
