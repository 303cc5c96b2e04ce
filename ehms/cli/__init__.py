"""The `ehms` command. Each subcommand imports what it needs when it runs, so that the others start fast."""

import io
import os
import sys
from typing import Annotated

import typer

from ehms.cli import (
    backtest,
    billing,
    demo,
    fitting,
    flexibility,
    planning,
    records,
    running,
    series,
    sites,
    upkeep,
)
from ehms.errors import InputError, NoResultError

app = typer.Typer(
    help="Plan a plant's energy use and run it in closed loop. Try 'ehms demo'.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo, sites.init, sites.check, planning.plan, running.run, running.simulate,
    records.status, records.replay, upkeep.override, upkeep.export, upkeep.backup,
    series.series, billing.bill, backtest.backtest, fitting.fit, flexibility.efdm, sites.schema,
):  # fmt: skip
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ehms {version('ehms')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks a letter must not cost the plan
    try:
        app()
    except (InputError, NoResultError) as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os._exit(1)  # the reader has gone, as in `ehms plan ... | head`
