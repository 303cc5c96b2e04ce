"""`ehms run` and `ehms simulate`."""

from typing import Annotated

import typer

from ehms.cli.options import (
    Broker,
    Column,
    Database,
    Overrides,
    Prices,
    SiteName,
    broker_flags,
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
    overrides: Overrides = None,
) -> None:
    """Run the service: measure, plan, verify, record and send setpoints, until SIGTERM or Ctrl-C."""
    from ehms.cli.console import log_to_stderr
    from ehms.control.service import Service
    from ehms.history.database import HistoryError

    flags = {"control.mode": ("--mode", mode), **broker_flags(broker), **history_flag(history)}
    site = open_site(site_name, overrides, flags, prices, column)
    log_to_stderr()
    try:
        Service(site).run()
    except HistoryError as error:
        raise NoResultError(f"stopped, because nothing can be recorded: {error}") from None


def simulate(
    site_name: SiteName,
    broker: Broker = None,
    noise: Annotated[
        float, typer.Option(min=0, max=0.3, help="The spread of rates and power, as a share.")
    ] = 0.003,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overrides: Overrides = None,
) -> None:
    """Run a stand-in plant that reports and obeys over MQTT. Never point it at a real plant's topics."""
    from ehms.cli.console import log_to_stderr
    from ehms.simulation.stand_in import run_stand_in

    site = open_site(site_name, overrides, broker_flags(broker))
    log_to_stderr()
    run_stand_in(site, noise, seed)
