"""A metered load in kW, from a file with times or from a bare column of readings."""

from datetime import UTC, timedelta, timezone, tzinfo
from pathlib import Path

import numpy as np

from ehms.errors import InputError
from ehms.series.clock import HOUR, parse_time
from ehms.series.files.formats.detection import open_table
from ehms.series.files.headers import same_unit, stated_unit
from ehms.series.files.hints import Hints
from ehms.series.files.numbers import read_numbers
from ehms.series.files.reader import SeriesFile, read_series
from ehms.series.files.table import Column
from ehms.series.intervals import Series
from ehms.units import Quantity, converts, factor

_HOURS_IN_A_YEAR = (8760, 8784)


def follows_a_zone(path: Path, hints: Hints, start: str | None) -> bool:
    """Whether the load's times are absolute, rather than readings of some wall clock."""
    if len(open_table(path, hints.sheet).columns) == 1:
        return start is not None and parse_time(start, UTC) == parse_time(start, timezone(timedelta(hours=1)))
    first, second = (read_series(path, zone, hints).series for zone in (UTC, timezone(timedelta(hours=1))))
    return bool(first.starts[0] == second.starts[0])


def read_load(
    path: Path, zone: tzinfo, hints: Hints, unit: str | None, start: str | None, step: str | None
) -> Series:
    if len(columns := open_table(path, hints.sheet).columns) == 1:
        file = _without_times(columns[0], zone, start, step)
    elif start or step:
        raise InputError(f"{path} has its own times; --start and --step are for a bare column of readings")
    else:
        file = read_series(path, zone, hints)
    if file.unit and unit and not same_unit(file.unit, unit):
        raise InputError(f"{path} says that it is in {file.unit}, not in {unit}")
    if not (unit := file.unit or unit or stated_unit(path.stem)):
        raise InputError(f"{path} states no unit; give --unit kW for power, or --unit kWh for energy")
    series = file.series
    try:
        if converts(unit, "kWh"):
            hours = (series.ends - series.starts) / HOUR
            return Series(series.starts, series.ends, series.values * factor(unit, "kWh") / hours)
        return series.scaled(factor(unit, "kW"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _without_times(column: Column, zone: tzinfo, start: str | None, step: str | None) -> SeriesFile:
    path, values = column.path, np.array(read_numbers(column))
    if start is None or (step is None and len(values) not in _HOURS_IN_A_YEAR):
        raise InputError(
            f"{path} has no times; give --start and --step, such as --start 2026-01-01 --step 15min"
        )
    if (seconds := Quantity.parse(step or "1 h").to("s")) < 1:
        raise InputError("--step must be at least a second")
    starts, known = parse_time(start, zone) + seconds * np.arange(len(values)), ~np.isnan(values)
    if not known.any():
        raise InputError(f"{path} holds no values")
    return SeriesFile(Series(starts[known], starts[known] + seconds, values[known]), column.unit)
