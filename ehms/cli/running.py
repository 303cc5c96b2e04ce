"""`ehms run` and `ehms simulate`."""

import logging
from contextlib import ExitStack
from functools import partial
from typing import Annotated, Literal

import typer

from ehms.cli.options import (
    Broker,
    Column,
    Database,
    DateOrder,
    FileZone,
    Ideal,
    Overrides,
    Prices,
    Sheet,
    SiteName,
    Stamps,
    Where,
    broker_flags,
    file_hints,
    history_flag,
    open_site,
)
from ehms.errors import NoResultError


def run(
    site_name: SiteName,
    mode: Annotated[str | None, typer.Option(metavar="shadow|control", help="Instead of the site's.")] = None,
    broker: Broker = None,
    history: Database = None,
    prices: Prices = None,
    column: Column = None,
    where: Where = None,
    timezone: FileZone = None,
    stamps: Stamps = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    no_web: Annotated[bool, typer.Option("--no-web", help="Serve no console, /healthz or /metrics.")] = False,
    log_format: Annotated[
        Literal["text", "json"], typer.Option(help="Of the log on standard error.")
    ] = "text",
    overrides: Overrides = None,
) -> None:
    """Run the service: measure, plan, verify, record and send, until SIGTERM. SIGHUP reloads the site."""
    from ehms.cli.logs import log_to_stderr
    from ehms.history.database import HistoryError
    from ehms.service.runner import Service
    from ehms.service.status_view import StatusView

    flags = {"control.mode": ("--mode", mode), **broker_flags(broker), **history_flag(history)}
    load = partial(
        open_site,
        site_name,
        overrides,
        flags,
        prices,
        file_hints(column, where, timezone, stamps, date_order, sheet),
    )
    site, status_view = load(), StatusView()
    log_to_stderr(site.name, log_format == "json")
    service, web = Service(site, load, status_view), site.spec.web
    with ExitStack() as stack:
        if not no_web:
            from ehms.web.server import serving

            if address := stack.enter_context(
                serving(status_view, web, web.token.reveal(site.folder) if web.token else None)
            ):
                logging.getLogger(__name__).info("the console is at %s", address)
        try:
            service.run()
        except HistoryError as error:
            raise NoResultError(f"cannot start without its history: {error}") from None


def simulate(
    site_name: SiteName,
    broker: Broker = None,
    noise: Annotated[
        float, typer.Option(min=0, max=0.3, help="The spread of rates and power, as a share.")
    ] = 0.003,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    ideal: Ideal = False,
    overrides: Overrides = None,
) -> None:
    """Run a stand-in plant that reports and obeys over MQTT. Never point it at a real plant's topics."""
    from ehms.cli.logs import log_to_stderr
    from ehms.simulation.imperfections import IDEAL, REALISTIC
    from ehms.simulation.stand_in import run_stand_in

    site = open_site(site_name, overrides, broker_flags(broker))
    log_to_stderr(site.name)
    run_stand_in(site, noise, seed, IDEAL if ideal else REALISTIC)
