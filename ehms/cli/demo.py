"""`ehms demo`."""

import math
import secrets
import time
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ehms.cli.options import (
    HURRY,
    AsJson,
    Column,
    DateOrder,
    FileZone,
    Ideal,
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
    starting_time,
)
from ehms.errors import InputError

if TYPE_CHECKING:
    from ehms.service.status_view import StatusView
    from ehms.simulation.demo import Progress
    from ehms.site.site import Site

# A page that has not asked for this long has been closed.
_UNWATCHED = 10.0


def _speed(written: str) -> float:
    with suppress(ValueError):
        if (speed := math.inf if written == "max" else float(written)) > 0:
            return speed
    raise InputError(f"--speed: '{written}' is neither a number above zero nor 'max'")


def demo(
    site_name: SiteName = "pump-station",
    prices: Prices = None,
    column: Column = None,
    where: Where = None,
    timezone: FileZone = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    start: Start = None,
    hours: Annotated[
        float, typer.Option(min=0.01, max=24 * 366, help="How long to run, on the fast clock.")
    ] = 24,
    speed: Annotated[str, typer.Option(metavar="X|max", help="Simulated seconds per real one.")] = "3600",
    forecast_error: Annotated[
        float,
        typer.Option(min=0, max=0.5, help="How far the sun and the temperature stray from their forecasts."),
    ] = 0.0,
    ideal: Ideal = False,
    no_web: Annotated[bool, typer.Option("--no-web", help="Serve no web page.")] = False,
    history: Annotated[
        str, typer.Option(metavar="FILE", help="Keep the record, in a new database.")
    ] = ":memory:",
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the service against a simulated plant, with a broker of its own, on a fast clock."""
    from ehms.cli.demo_view import print_summary, summarise
    from ehms.history.store import History
    from ehms.planning.worker import Worker
    from ehms.series.calendar import wall_clock
    from ehms.series.clock import HOUR, floor_to, local
    from ehms.service.status_view import StatusView
    from ehms.simulation.broker import embedded_broker
    from ehms.simulation.demo import run_demo
    from ehms.simulation.imperfections import IDEAL, REALISTIC
    from ehms.simulation.plant import Plant

    pace = _speed(speed)
    with ExitStack() as stack:
        worker, port = stack.enter_context(Worker()), stack.enter_context(embedded_broker())
        # Whatever the site file connects to, the demo talks to its own broker alone.
        flags = {
            "control.mode": ("demo", "control"),
            "drivers": ("demo", {"mqtt": {"host": "127.0.0.1", "port": port}}),
        }
        hints = file_hints(column, where, timezone, stamps, date_order, sheet)
        site = open_site(site_name, [HURRY, *(overrides or [])], flags, prices, hints)
        step = site.control.step
        midnight = wall_clock(local(time.time(), site.zone).date(), 0, site.zone)
        begin = floor_to(starting_time(site, start, prices is not None, midnight), step, site.zone)
        records = stack.enter_context(History.open(history, site.name))
        if records.load("checkpoint"):
            raise InputError(f"--history {history}: it holds a record already; name a new file")
        span = (begin, begin + math.ceil(hours * HOUR / step - 1e-9) * step)
        plant = Plant(site, begin, forecast_error=forecast_error, imperfections=IDEAL if ideal else REALISTIC)
        status_view = StatusView()
        address = None if no_web else _serve(site, status_view, stack)
        with ExitStack() as shown:
            display = _Display(site, address, shown)
            result = run_demo(site, records, worker.plan, span, pace, display.show, plant, status_view)
        report = summarise(site, result)
        if as_json:
            print_json(report)
            return
        print_summary(report)
        if time.monotonic() - status_view.watched < _UNWATCHED:
            print(
                "\nThe plant has stopped. The console stays until you close it, or press Ctrl-C.", flush=True
            )
        with suppress(KeyboardInterrupt):
            while time.monotonic() - status_view.watched < _UNWATCHED:
                status_view.serve_until(result.controller, time.monotonic() + 1)


def _serve(site: "Site", status_view: "StatusView", stack: ExitStack) -> str | None:
    """Serve the console on the loopback with a fresh token, on another port if the site's is taken."""
    from ehms.sitefile.operation import WebSpec
    from ehms.web.server import serving

    token = secrets.token_urlsafe(12)
    address = stack.enter_context(
        serving(status_view, WebSpec(port=site.spec.web.port), token, any_port=True)
    )
    return address and f"{address}#token={token}"


class _Display:
    """Progress on standard error: a bar on a terminal, else a line for every two hours."""

    def __init__(self, site: "Site", address: str | None, stack: ExitStack) -> None:
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        from ehms.cli.console import console

        self.site, self.console, self.next_line = site, console(stderr=True), 0.0
        self.console.print(f"{site.name}: the service and a simulated plant, over MQTT on a fast clock")
        if address:
            self.console.print(f"Watch it at {address} (--speed 120 gives you time to look)", soft_wrap=True)
        columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
        self.bar = stack.enter_context(
            Progress(*columns, console=self.console, disable=not self.console.is_terminal)
        )
        self.task = self.bar.add_task("starting", total=1)

    def show(self, progress: "Progress") -> None:
        from ehms.series.clock import HOUR, local

        clock = f"{local(progress.time, self.site.zone):%a %H:%M}"
        line = f"{clock}  {progress.power_kw:,.0f} kW, plan {progress.cycles}"
        self.bar.update(self.task, completed=progress.done, description=line)
        if progress.news:
            self.console.print(f"{clock}  {progress.news}")
        if not self.console.is_terminal and progress.time >= self.next_line:
            self.console.print(line)
            self.next_line = progress.time + 2 * HOUR
