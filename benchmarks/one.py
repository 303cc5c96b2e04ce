"""Takes one measurement and prints it as a JSON line. A process for each keeps their peak memory apart.

python -m benchmarks.one FUNCTION JSON_ARGUMENTS
"""

import json
import re
import statistics
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.cases import START
from benchmarks.peers.memory import peak_megabytes
from benchmarks.progress import incumbents
from ehms.series.clock import HOUR, parse_time
from ehms.series.grid import TimeGrid
from ehms.site.loading import PriceFile, load_site
from ehms.site.site import Site

_CYCLES = 16


def _site(name: str, changes: list[str], prices: str | None) -> tuple[Site, float]:
    site = load_site(name, changes, PriceFile(Path(prices)) if prices else None)
    return site, parse_time(START, site.zone)


def plan(name: str, changes: list[str], prices: str | None, **options: float) -> dict[str, Any]:
    from ehms.errors import NoResultError
    from ehms.planning.formulate import formulate_site
    from ehms.planning.options import Options
    from ehms.planning.planner import make_plan
    from ehms.planning.verify import verify

    site, start = _site(name, changes, prices)
    snapshot = site.snapshot(TimeGrid.covering(start, site.control.step, site.control.horizon, site.zone))
    try:
        with incumbents() as found:
            made = make_plan(site, snapshot, replace(Options.of(site.control), **options))  # type: ignore[arg-type]
    except NoResultError:
        return {"cost": None, "bound": None, "seconds": options.get("time_limit"), "found": []}
    marks = [time.perf_counter()]
    formulate_site(site, snapshot)
    marks.append(time.perf_counter())
    verify(site, snapshot, made.setpoints(), made.accepted_misses)
    cost = None if made.shortfalls else made.cost
    times = {"formulate": marks[1] - marks[0], "verify": time.perf_counter() - marks[1]}
    # An approximate model's objective may lie below the bill, so none counts as cheaper than the plan.
    course = [] if cost is None else [(at, max(value, cost)) for at, value in [*found, (made.seconds, cost)]]
    return {"cost": cost, "bound": made.bound, "seconds": made.seconds, "found": course, **times}


def textbook(module: str, step: int, variant: str, prices: str | None, seconds: float) -> dict[str, Any]:
    """Solves a model as textbook/solve.py does, and reads each incumbent's time and cost from the solver."""
    import cvxpy as cp

    sys.path.insert(0, str(Path(__file__).parent / "textbook"))
    warnings.simplefilter("ignore")
    case = import_module(module)
    price = import_module("common").hourly_prices(Path(prices), case.HOURS) if prices else None
    with tempfile.NamedTemporaryFile("r") as log:
        began, none = time.perf_counter(), {"cost": None, "bound": None, "seconds": seconds, "found": []}
        problem = case.build(price, step, variant)
        if module == "pump_station":
            try:
                problem.solve(solver="SCIP", scip_params={"limits/gap": 1e-3, "limits/time": seconds})
            except cp.SolverError:
                return none
            model = problem.solver_stats.extra_stats["model"]
            best, bound, solving = model.getPrimalbound(), model.getDualbound(), model.getSolvingTime()
            found = [
                (model.getSolTime(solution), model.getSolObjVal(solution)) for solution in model.getSols()
            ]
        else:
            problem.solve(
                solver="HIGHS", mip_rel_gap=1e-3, time_limit=seconds, log_file=log.name, verbose=True
            )
            info, solving = problem.solver_stats.extra_stats, problem.solver_stats.solve_time
            if info.primal_solution_status != 2:
                return none
            best, bound = info.objective_function_value, info.mip_dual_bound
            rows = re.findall(r"(?m)^ [A-Za-z] .*?% +\S+ +(-?[\d.]+(?:e\S+)?) .* ([\d.]+)s$", log.read())
            found = [(float(moment), float(value)) for value, moment in rows]
    total, offset = time.perf_counter() - began, problem.value - best
    found = [(min(moment + total - solving, total), value + offset) for moment, value in found]
    return {
        "cost": problem.value,
        "bound": bound + offset,
        "seconds": total,
        "found": [*found, (total, problem.value)],
    }


def closed_loop(name: str, prices: str | None) -> dict[str, Any]:
    """The service's median re-plan, and the time from a limit's arrival until its setpoints are sent."""
    from ehms.domain.limit import Limit
    from tests.loop import IdealLoop

    site, start = _site(name, ["control.mode=control", "control.stale_after=2 h"], prices)
    loop = IdealLoop(site, start, noise=0.003).run(_CYCLES * site.control.every)
    seconds = [cycle.plan["seconds"] for cycle in loop.cycles()[1:]]
    loop.exchange()
    plan, span = loop.controller.plan, (loop.now + 2 * HOUR, loop.now + 4 * HOUR)
    planned = [
        step.power_kw for step, hours in zip(plan.steps, plan.grid.hours_within(*span), strict=True) if hours
    ]
    began = time.perf_counter()
    loop.deliver(Limit("bench", *span, 0.75 * max(planned)))
    answer = time.perf_counter() - began
    assert loop.controller.plan is not plan and not loop.controller.cycles.failed
    return {
        "replan": statistics.median(seconds),
        "slowest": max(seconds),
        "limit": answer,
        "met": loop.reports("ldc/response")[-1]["met"],
    }


if __name__ == "__main__":
    arguments, options = json.loads(sys.argv[2])
    result = {"plan": plan, "textbook": textbook, "closed_loop": closed_loop}[sys.argv[1]](
        *arguments, **options
    )  # type: ignore[operator]
    print(json.dumps({**result, "megabytes": peak_megabytes()}))
