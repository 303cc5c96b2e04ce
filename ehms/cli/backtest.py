"""`ehms backtest`."""

import math
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ehms.cli.options import (
    HURRY,
    AsJson,
    Column,
    DateOrder,
    FileZone,
    Overrides,
    Prices,
    Sheet,
    Stamps,
    Where,
    file_hints,
    moment_of,
    open_site,
    print_json,
    refuse_to_overwrite,
)
from ehms.errors import InputError

if TYPE_CHECKING:
    from ehms.series.calendar import Span
    from ehms.site.site import Site

_MOST_CASES = 1000
# Seconds for perfect foresight to plan a month.
_FORESIGHT, _QUICK_FORESIGHT = 600.0, 20.0
# A quick backtest plans on schedule at the longest of these periods that is at most a sixth of the horizon.
_QUICK_HOURS = (1, 2, 3, 4)


def backtest(
    site_names: Annotated[
        list[str], typer.Argument(metavar="SITE...", help="One site, or several to compare.")
    ],
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Default: where the prices begin.")
    ] = None,
    after: Annotated[
        str | None,
        typer.Option(
            "--to", metavar="DATE", help="It ends as this day begins. Default: where the prices end."
        ),
    ] = None,
    prices: Prices = None,
    column: Column = None,
    where: Where = None,
    timezone: FileZone = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    published: Annotated[
        str,
        typer.Option(
            metavar="HH:MM|live", help="When the next day's prices become known; or each as it begins."
        ),
    ] = "13:00",
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY.PATH=A,B,…", help="Try each value; with several, each combination."),
    ] = None,
    report: Annotated[
        Path, typer.Option("--html", "--output", "-o", metavar="FILE", help="The report.")
    ] = Path("backtest.html"),
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes. Default: one for each core.")] = None,
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler instead.")
    ] = None,
    resume: Annotated[bool, typer.Option(help="Go on from where the same backtest was stopped.")] = True,
    noise: Annotated[float, typer.Option(min=0, max=0.3, help="The spread of rates and power.")] = 0.003,
    time_limit: Annotated[
        float | None,
        typer.Option(min=1, metavar="SECONDS", help="For perfect foresight to plan a month. Default: 600."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Plan less often, and in hourly steps.")] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the service on past prices, and compare its bill with price-blind work and perfect foresight."""
    from ehms.cli.backtest_view import Progress, print_results
    from ehms.simulation.backtest.case import Case
    from ehms.simulation.backtest.executors import dask_cluster, local_cores
    from ehms.simulation.backtest.runner import Job, run_jobs
    from ehms.text import write_text
    from ehms.web.reports import backtest_report

    foresight_seconds = time_limit or (_QUICK_FORESIGHT if quick else _FORESIGHT)
    hints, cases = file_hints(column, where, timezone, stamps, date_order, sheet), {}
    for name, choice in product(site_names, _choices(sweep or [])):
        swept = [(setting, f"--sweep {setting}") for setting in choice]
        site = open_site(name, [HURRY, *(overrides or []), *swept], None, prices, hints)
        if quick:
            site = open_site(name, [*_quick(site), *(overrides or []), *swept], None, prices, hints)
        refuse_to_overwrite("--html", report, site)
        label = ", ".join([name, *choice] if len(site_names) > 1 else choice or [site.name])
        case = Case(label, site, _span(site, first, after), _minute(published), noise, foresight_seconds)
        cases[case.fingerprint] = case
    if not report.parent.is_dir() or report.is_dir():
        raise InputError(f"--html {report}: name a file in a folder that exists")
    work = report.with_name(f"{report.name}.partial")
    for case in () if resume else cases.values():
        Job(case, work).forget()
    case_jobs = [Job(case, work) for case in cases.values()]
    with dask_cluster(dask) if dask else local_cores(jobs) as executor, Progress(case_jobs) as progress:
        results = run_jobs(case_jobs, executor, progress.show)
    write_text(report, backtest_report(results))
    for job in case_jobs:
        job.forget()
    if as_json:
        summaries = [result.summary for result in results]
        print_json({**(summaries[0] if len(results) == 1 else {}), "report": str(report), "cases": summaries})
    else:
        print_results(results, report)


def _quick(site: "Site") -> list[str]:
    """Batches and the like keep the site's own step, since their durations are rounded to it."""
    from ehms.planning.lookahead.reach import rough_step
    from ehms.series.clock import HOUR

    control = site.control
    periods = [HOUR * hours for hours in _QUICK_HOURS if 6 * HOUR * hours <= control.horizon]
    every = max([control.every, *periods])
    step = rough_step(site) if periods else control.step
    return ["control.improve_for=0.1 s", f"control.every={every:g} s", f"control.step={step:g} s"]


def _choices(sweeps: list[str]) -> list[tuple[str, ...]]:
    options = []
    for written in sweeps:
        key, equals, text = written.partition("=")
        values, depth = [""], 0
        for letter in text:  # a comma inside brackets belongs to its value
            depth += (letter in "[{") - (letter in "]}")
            values = [*values, ""] if letter == "," and not depth else [*values[:-1], values[-1] + letter]
        if not (equals and all(value.strip() for value in values)):
            raise InputError(f"--sweep {written}: write it as key.path=a,b,c")
        options.append([f"{key.strip()}={value.strip()}" for value in values])
    if math.prod(map(len, options)) > _MOST_CASES:
        raise InputError(f"--sweep: that makes more than {_MOST_CASES} cases")
    return list(product(*options))


def _minute(published: str) -> int | None:
    from ehms.series.calendar import parse_clock

    try:
        return None if published == "live" else parse_clock(published)
    except InputError:
        raise InputError(f"--published: '{published}' is neither a time such as 13:00 nor 'live'") from None


def _span(site: "Site", first: str | None, after: str | None) -> "Span":
    from ehms.series.clock import floor_to
    from ehms.series.sources import File

    known, step = (math.nan, math.nan), site.control.step
    if isinstance(site.price, File):
        series = site.price.series(0, 0)
        known = (floor_to(series.starts[0] + step - 1, step, site.zone), float(series.ends[-1]))
    elif not (first and after):
        raise InputError("give --from and --to, or --prices")
    start = floor_to(moment_of("--from", first, site.zone, known[0]), step, site.zone)
    end = floor_to(moment_of("--to", after, site.zone, known[1]), step, site.zone)
    if end <= start:
        raise InputError("--to must be later than --from; a backtest ends as that day begins")
    return float(start), float(end)
