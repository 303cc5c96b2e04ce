"""`ehms plan`."""

import logging
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ehms.cli.logs import log_to_stderr
from ehms.cli.options import (
    AsJson,
    Column,
    DateOrder,
    FileZone,
    Overrides,
    Prices,
    Sheet,
    SiteName,
    Stamps,
    Start,
    Where,
    file_hints,
    open_site,
    print_json,
    refuse_to_overwrite,
    starting_time,
)
from ehms.errors import CONTRADICTION, NoResultError


def plan(
    site_name: SiteName,
    prices: Prices = None,
    column: Column = None,
    where: Where = None,
    timezone: FileZone = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    start: Start = None,
    horizon: Annotated[str | None, typer.Option(metavar="24h", help="How far to look ahead.")] = None,
    step: Annotated[str | None, typer.Option(metavar="15min", help="The length of a step.")] = None,
    gap: Annotated[
        str | None, typer.Option(metavar="0.001", help="Stop this close to the proven optimum.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop searching after this long.")
    ] = None,
    solver: Annotated[str | None, typer.Option(metavar="auto|highs|scip")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Also solve with the true curves. Slow.")] = False,
    explain: Annotated[bool, typer.Option(help="Find the rules behind any shortfall.")] = True,
    overrides: Overrides = None,
    as_json: AsJson = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the steps to a CSV file.")
    ] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write its charts to a web page.")
    ] = None,
    write_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the model, as .lp or .mps.")
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log each phase of the search.")] = False,
) -> None:
    """Make one plan, from the site file's initial state. Nothing is sent or recorded."""
    from ehms.cli.plan_view import as_csv, print_plan
    from ehms.planning.options import Options
    from ehms.planning.plan import Explanation, Plan
    from ehms.planning.worker import Worker
    from ehms.series.clock import floor_to
    from ehms.series.grid import TimeGrid
    from ehms.site.warnings import warnings
    from ehms.text import write_text

    flags = {
        "control.horizon": ("--horizon", horizon),
        "control.step": ("--step", step),
        "control.gap": ("--gap", gap),
        "control.time_limit": ("--time-limit", None if time_limit is None else f"{time_limit} s"),
        # Whoever names a time or a gap wants all of that time used to reach it.
        "control.improve_for": ("--time-limit", None if time_limit is None and gap is None else "1 d"),
        "control.exact": ("--exact", exact or None),
        "control.solver": ("--solver", solver),
    }
    if verbose:
        log_to_stderr(str(site_name), level=logging.DEBUG)
    with Worker() as worker:
        site = open_site(
            site_name,
            overrides,
            flags,
            prices,
            file_hints(column, where, timezone, stamps, date_order, sheet),
        )
        control = site.control
        begin = starting_time(site, start, prices is not None, floor_to(time.time(), control.step, site.zone))
        refuse_to_overwrite("--csv", csv, site)
        refuse_to_overwrite("--html", html, site)
        refuse_to_overwrite("--write-model", write_model, site)
        for warning in warnings(site, begin):
            print(f"warning: {warning}", file=sys.stderr)
        snapshot = site.snapshot(TimeGrid.covering(begin, control.step, control.horizon, site.zone))
        if write_model:
            from ehms.planning.model_file import write_model_file

            # Written first as well, since it is needed most where no plan comes.
            write_model_file(write_model, site, snapshot, None)

        def explained(missing: Plan | None) -> list[Explanation]:
            with suppress(NoResultError):  # the shortfalls stand without it
                return worker.explain(site, snapshot, missing, min(control.time_limit, 15))
            return []

        try:
            result = worker.plan(site, snapshot, replace(Options.of(control), may_rest=True))
        except NoResultError as error:
            causes = explained(None) if str(error) == CONTRADICTION else []
            message = "\n".join([str(error), *(cause.text for cause in causes)])
            if as_json:
                print_json({"site": site.name, "verified": False, "cost": None, "error": message})
            raise NoResultError(message) from None
        if result.shortfalls and explain:
            result = result.model_copy(update={"explanations": explained(result)})
    if write_model:
        write_model_file(write_model, site, snapshot, result)
    if csv:
        write_text(csv, as_csv(result))
    if html:
        from ehms.web.reports import plan_report

        write_text(html, plan_report(site, result))
    if as_json:
        print_json(result.to_json())
    else:
        print_plan(site, result)
