"""`ehms fit`: power curves and material ratios from measurements."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ehms.cli.options import AsJson, Database, Overrides, history_flag, moment_of, open_site, print_json
from ehms.errors import InputError

if TYPE_CHECKING:
    from ehms.fitting.fit import Fit

_FILE, _SITE = "With a file", "With a site"


def _column(text: str) -> Any:
    return typer.Option(metavar="COLUMN", help=text, rich_help_panel=_FILE)


def _columns(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="[NAME=]COLUMN", help=f"{text}; repeatable.", rich_help_panel=_FILE)


def _with_site(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_SITE)


def fit(
    source: Annotated[
        str, typer.Argument(metavar="FILE|SITE", help="A table of measurements, or a site with --asset.")
    ],
    rate: Annotated[str | None, _column("A process's rate; 'none' if it has one speed.")] = None,
    level: Annotated[str | None, _column("A store's level, instead of a rate.")] = None,
    power: Annotated[str | None, _column("The active power.")] = None,
    reactive: Annotated[str | None, _column("The reactive power.")] = None,
    voltage: Annotated[str | None, _column("The voltage, in pu, V or kV.")] = None,
    nominal_voltage: Annotated[
        str | None, typer.Option(metavar="VOLTS", help="What 1 pu is, such as 400V.", rich_help_panel=_FILE)
    ] = None,
    on: Annotated[str | None, _column("Whether it ran.")] = None,
    controls: Annotated[list[str] | None, _columns("--control", "A further variable of the curves")] = None,
    takes: Annotated[list[str] | None, _columns("--takes", "A material flow into the process")] = None,
    makes: Annotated[list[str] | None, _columns("--makes", "A material flow out of it")] = None,
    asset: Annotated[str | None, _with_site("--asset", "NAME", "The process or store to fit.")] = None,
    start: Annotated[str | None, _with_site("--from", "TIME", "Use the history from then.")] = None,
    end: Annotated[str | None, _with_site("--to", "TIME", "Use the history until then.")] = None,
    settle: Annotated[
        str | None, _with_site("--settle", "DURATION", "Time to leave out around a change. Default: 1min.")
    ] = None,
    history: Database = None,
    overrides: Overrides = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.svg", help="Draw into this file, not in the terminal.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit power curves and material ratios to measurements, and print lines for the site file."""
    from ehms.fitting.fit import fit_samples
    from ehms.fitting.measurements import Choices, read_measurements

    if plot and plot.suffix.lower() != ".svg":
        raise InputError(f"--plot {plot}: the drawing is an SVG; end its name with .svg")
    volts = _amount("--nominal-voltage", nominal_voltage, "V")
    if volts == 0:
        raise InputError("--nominal-voltage: must be above zero")
    choices = Choices(
        rate, level, power, reactive, voltage, on, controls or (), takes or (), makes or (), volts
    )
    if asset:
        if choices != Choices():
            raise InputError("the options that name columns are for a file; with --asset the site names them")
        seconds = _amount("--settle", settle or "1 min", "s") or 0.0
        result = _from_history(source, asset, (start, end), seconds, history, overrides)
    elif start or end or settle or history or overrides or _is_site(Path(source)):
        raise InputError("to fit from a site's history, name the process or store with --asset")
    else:
        result = fit_samples(read_measurements(Path(source), choices))
    _show(result, plot, as_json)


def _is_site(path: Path) -> bool:
    return path.is_dir() or path.suffix in (".yaml", ".yml")


def _amount(option: str, written: str | None, unit: str) -> float | None:
    from ehms.spec.fields import not_negative

    try:
        return None if written is None else not_negative(written).to(unit)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _from_history(
    site_name: str,
    asset: str,
    span: tuple[str | None, str | None],
    settle: float,
    history: str | None,
    overrides: list[str] | None,
) -> "Fit":
    from ehms.fitting.recorded import fit_recorded
    from ehms.fitting.traces import Recording
    from ehms.history.store import History

    site = open_site(site_name, overrides, history_flag(history))
    ends = moment_of("--from", span[0], site.zone, -math.inf), moment_of("--to", span[1], site.zone, math.inf)
    if ends[0] >= ends[1]:
        raise InputError("--to must be later than --from")
    with History.read(site.database) as records:
        if records.site_name != site.name:
            raise InputError(f"the history is that of '{records.site_name}', not of '{site.name}'")
        return fit_recorded(site, asset, Recording(records, ends[0], ends[1]), settle)


def _show(result: "Fit", plot: Path | None, as_json: bool) -> None:
    from ehms.errors import NoResultError
    from ehms.fitting import drawing, report

    if not result.curves and not result.ratios:
        raise NoResultError("\n".join(result.warnings))
    panels = [panel for key in result.curves for panel in drawing.panels(result, key)]
    if plot and not panels:
        result.warnings.append(f"there is no curve to draw, so {plot} was not written")
    elif plot:
        try:
            plot.write_text(drawing.as_svg(result), encoding="utf-8")
        except OSError as error:
            raise InputError(f"--plot {plot}: {error.strerror}") from None
    if as_json:
        print_json(report.document(result))
        return
    for panel in [] if plot else panels:
        print(drawing.as_text(panel), end="\n\n")
    print(*report.summary(result), "", "For the site file:", sep="\n")
    print(*(f"    {line}" for line in report.site_lines(result)), sep="\n", flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
