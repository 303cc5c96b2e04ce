"""ehms as a library. docs/library.md describes it."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime
from json import dumps
from pathlib import Path
from typing import Any

import numpy as np

from ehms.errors import InputError
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.series.clock import floor_to, parse_time
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.series.sources import File
from ehms.site import loading
from ehms.site.site import Site
from ehms.units import factor

__all__ = ["Plan", "Site", "load_site", "plan"]


def load_site(site: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Site:
    """Read a site file, its folder or an example. `changes` map key paths to values, like `--set`."""
    given = [
        (f"{key}={dumps(value, ensure_ascii=False, default=_plain)}", f"changes['{key}']")
        for key, value in (changes or {}).items()
    ]
    return loading.load_site(Path(site), given)


def plan(site: Site, start: str | date | None = None, *, prices: Any = None, unit: str | None = None) -> Plan:
    """One verified plan from the site file's initial state.

    `prices` replace the site's: a file, or a pandas Series by the starts of its intervals. Without a unit of
    their own they are in `unit`, or else in that of the site's prices.
    """
    from ehms.planning.planner import make_plan

    control, inner, unit = site.control, f"{site.currency}/kWh", unit or site.price_unit
    if isinstance(prices, str | os.PathLike):
        site = site.with_prices(File(Path(prices), site.zone, inner, unit))
    elif prices is not None:
        series = _series(prices).scaled(factor(unit, inner))
        site = site.with_prices(File(Path("prices"), site.zone, inner, unit, _series=series))
    given = parse_time(start if isinstance(start, datetime) else str(start), site.zone) if start else None
    begin = site.first_moment(given, prices is not None, floor_to(time.time(), control.step, site.zone))
    grid = TimeGrid.covering(begin, control.step, control.horizon, site.zone)
    return make_plan(site, site.snapshot(grid), replace(Options.of(control), may_rest=True))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _series(prices: Any) -> Series:
    index = getattr(prices, "index", None)
    if getattr(index, "tz", None) is None or prices.ndim != 1 or len(prices) < 2:
        raise InputError("prices: expected a pandas Series of two values or more, by times with a zone")
    if not prices.index.is_unique:
        raise InputError(f"prices: {prices.index[prices.index.duplicated()][0]} is given twice")
    prices = prices.sort_index()
    try:
        starts = np.array([moment.timestamp() for moment in prices.index])
        values = prices.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"prices: {error}") from None
    gaps = np.diff(starts)
    # A gap that is clearly longer than those on both sides of it holds missing rows, and stays a gap.
    beside = np.maximum(np.insert(gaps[:-1], 0, 0), np.append(gaps[1:], 0))
    lengths = np.where((gaps > 1.5 * beside) & (beside > 0), beside, gaps)
    lengths = np.append(lengths, lengths[-1])
    if not (known := np.isfinite(values)).any():
        raise InputError("prices: holds no number")
    return Series(starts[known], (starts + lengths)[known], values[known])
