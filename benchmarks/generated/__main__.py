"""Plans generated plants under several time limits, and compares each plan with the referee's at equal time.

python -m benchmarks.generated DATA [--seeds tuning|figures|rules|1,2,3] [--limits 2,6,20]
"""

import argparse
import json
import math
import statistics
from dataclasses import asdict
from pathlib import Path

from benchmarks.generated.cases import Case, Score, seeds
from benchmarks.generated.referee import Found, referee
from benchmarks.generated.runs import Run, planned
from benchmarks.generated.tables import header, row, shown

# A cost counts as reached within this share, and a plan as dearer beyond the second.
_REACHED, _DEARER = 0.001, 0.005


def kept_referee(case: Case, path: Path, settings: argparse.Namespace) -> list[Found]:
    if settings.again or not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(list(map(asdict, referee(case, settings.seconds, settings.cores)))))
    return [Found(**{**found, "score": Score(**found["score"])}) for found in json.loads(path.read_text())]


def above(ours: Score | None, theirs: list[Found], seconds: float = math.inf) -> float:
    """How much dearer a plan is than the referee's at that time. Having no plan is infinitely dear."""
    known = [found.score for found in theirs if found.seconds <= seconds]
    return math.inf if ours is None else ours.above(known[-1]) if known else -math.inf


def times_to_reach(runs: list[Run], theirs: list[Found], seconds: float) -> tuple[float, float]:
    """When ehms and the referee first came near the referee's final cost. Infinite for never."""
    if not theirs:
        return min((run.seconds for run in runs if run.score), default=math.inf), seconds
    last, moments = theirs[-1], [math.inf]
    enough = last.objective + _REACHED * abs(last.objective)
    for run in runs:
        if (share := above(run.score, theirs)) <= _REACHED:
            moments += [
                run.seconds,
                *(at for at, cost in run.incumbents if cost <= enough or math.isinf(share)),
            ]
    return min(moments), min(found.seconds for found in theirs if found.score.above(last.score) <= _REACHED)


def main(settings: argparse.Namespace) -> None:
    limits = [float(limit) for limit in settings.limits.split(",") if limit]
    results: list[tuple[list[Run], list[Found]]] = []
    header("seed", "plant", *(f"at {limit:g} s" for limit in limits), "to its last", "reached, s", "its s")
    for seed in seeds(settings.seeds):
        case, runs = Case.of(seed, settings.data), list[Run]()
        theirs = kept_referee(
            case, settings.kept / f"{seed}-{settings.seconds:g}s-{settings.cores}.json", settings
        )
        for index, limit in enumerate(limits):
            # A search that has closed its gap well before one limit would do the same under the next.
            is_settled = index and runs[-1].score and runs[-1].seconds < limits[index - 1] / 3
            runs.append(runs[-1] if is_settled else planned(case, limit))
        if runs:
            results.append((runs, theirs))
            shares = [above(run.score, theirs, limit) for run, limit in zip(runs, limits, strict=True)]
            times = (f"{moment:.1f}" for moment in times_to_reach(runs, theirs, settings.seconds))
            row(seed, case.label, *map(shown, [*shares, above(runs[-1].score, theirs)]), *times)
    if results:
        summarise(results, limits, settings.seconds)


def summarise(results: list[tuple[list[Run], list[Found]]], limits: list[float], seconds: float) -> None:
    print()
    header(
        "time limit",
        "with a plan",
        "the referee",
        "median",
        "worst",
        "over 0.5 % dearer",
        "more shortfall",
        "less",
    )
    for index, limit in enumerate(limits):
        shares = [above(runs[index].score, theirs, limit) for runs, theirs in results]
        both = [bool(theirs) and theirs[0].seconds <= limit for _, theirs in results]
        costs = [share for share in shares if math.isfinite(share)] or [math.nan]
        row(
            f"{limit:g} s",
            f"{sum(runs[index].score is not None for runs, _ in results)} of {len(results)}",
            sum(both),
            shown(statistics.median(costs)),
            shown(max(costs)),
            sum(share > _DEARER for share in costs),
            *(
                sum(has and share == end for has, share in zip(both, shares, strict=True))
                for end in (math.inf, -math.inf)
            ),
        )
    times = [times_to_reach(runs, theirs, seconds) for runs, theirs in results]
    # A cost that was never reached counts with all of the referee's time.
    ratio = statistics.geometric_mean(min(ours, seconds) / its for ours, its in times)
    reached = sum(math.isfinite(ours) for ours, _ in times)
    mean = statistics.geometric_mean(min(ours, seconds) for ours, _ in times)
    print(f"\nThe referee's final cost was reached on {reached} of {len(times)} plants.")
    print(f"As a geometric mean, that took {mean:.2f} s, or {ratio:.2f} of the referee's own time to it.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with prices/")
    parser.add_argument("--seeds", default="figures")
    parser.add_argument("--limits", default="2,6,20", help="seconds for ehms")
    parser.add_argument("--seconds", type=float, default=60, help="for the referee")
    parser.add_argument("--cores", type=int, default=2, help="for the referee")
    parser.add_argument("--kept", type=Path, default=Path("build/referee"), help="for the referee's results")
    parser.add_argument("--again", action="store_true", help="solve again where a result is kept")
    main(parser.parse_args())
