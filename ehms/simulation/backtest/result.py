"""A finished case: three bills, and what a reader must know to trust them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from ehms.domain.result import SimulationResult
from ehms.series.clock import iso
from ehms.series.grid import TimeGrid
from ehms.simulation.backtest.case import Case
from ehms.simulation.baseline import unequal_outputs, with_materials_of
from ehms.simulation.outcome import totals, verdict, whole_run
from ehms.simulation.trace import Trace

TITLES = {"": "ehms", "baseline": "price-blind", "foresight": "perfect foresight"}
# If foresight's gap is over this share of its saving, the report says that it may have stopped short.
_DOUBTFUL = 0.05


@dataclass(frozen=True, eq=False)
class Result:
    case: Case
    results: dict[str, SimulationResult]
    """By the keys of TITLES; a comparison run that found no plan is left out."""
    summary: dict[str, Any]

    @classmethod
    def of(cls, case: Case, days: list[Any], rivals: dict[str, Any]) -> "Result":
        site, trace = case.site, Trace.joined([Trace.from_json(day["trace"]) for day in days])
        results = {"": (run := whole_run(site, trace, billed=case.span))}
        failures = Counter(failure for day in days for failure in day["failures"])
        summary: dict[str, Any] = {
            "site": site.name,
            "case": case.label,
            "currency": site.currency,
            "from": iso(case.span[0], site.zone),
            "to": iso(case.span[1], site.zone),
            "cycles": sum(day["cycles"] for day in days),
            **totals(run),
        }
        notes = [f"{count} cycles gave no plan: {cause}" for cause, count in failures.most_common(3)]
        for name in ("baseline", "foresight"):
            rival, title = rivals[name], TITLES[name]
            if "error" in rival:
                summary[f"{name}_cost"] = None
                notes.append(f"{title} found no plan: {rival['error']}")
                continue
            rival_run = whole_run(site, Trace.from_json(rival["trace"]), billed=case.span)
            results[name] = with_materials_of(run, rival_run)
            summary |= totals(rival_run, f"{name}_")
            if rival["cut_to_days"]:
                notes.append(
                    f"{title} sees up to {rival['cut_to_days']} days at a time; a month is too large"
                )
            notes += [f"{title} does not match the run: {key}" for key in rival["unmatched"]]
            notes += [
                f"{title} made {theirs:.4g} of {product} against {ours:.4g}, so the bills do not compare"
                for product, (ours, theirs) in unequal_outputs(site, run, rival_run).items()
            ]
            if rival.get("follows_stocks"):
                notes.append(
                    f"{title} ends each day with the stocks of ehms, as even stocks would fall short"
                )
        for name, steps in site.snapshot(grid := TimeGrid(trace.grid.edges)).filled.items():
            if name in site.files():
                notes.append(f"{name} has gaps of {steps @ grid.hours:g} h in all, which were filled in")
        blind, best, gap = summary["baseline_cost"], summary["foresight_cost"], rivals["foresight"].get("gap")
        saving = None if blind is None else round(blind - summary["cost"], 3)
        can_win = saving is not None and best is not None and blind - best > 1e-3 * abs(blind)
        if can_win and (gap is None or gap > _DOUBTFUL * (blind - best)):
            notes.append(
                "perfect foresight is the best plan found in its time, so the share won may be too high; "
                "give it more with --time-limit"
            )
        summary |= {
            "foresight_bound": None if gap is None else round(best - gap, 3),
            "saving": saving,
            "share_of_foresight": round(saving / (blind - best), 4) if can_win else None,
        }
        return cls(case, results, {**summary, **verdict(site, run), "notes": notes})
