"""What an input is expected to be over a grid, from all that is known of it."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.series.clock import HOUR, MINUTE
from ehms.series.forecast import extended
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.series.sources import File, Live, Schedule, Source

# The time constant with which a reading's deviation from the forecast decays.
_FADING = 2 * HOUR


@dataclass(frozen=True)
class Knowledge:
    """What is known of an input besides the site file, in the unit that the model uses."""

    received: Series | None = None
    """Values that arrived in a message. They take precedence over all others."""
    learnt: Series | None = None
    """A forecast from the input's past. It overrides a profile in the site file, but not a series file."""


def expected(
    source: Source, grid: TimeGrid, zone: tzinfo, knowledge: Knowledge, reading: float | None = None
) -> tuple[Array, Array]:
    """The input's expected mean in each step, and the steps in which that is only a guess."""
    base = source.otherwise if isinstance(source, Live) else source
    value = None
    if reading is not None and isinstance(source, Live):
        value = reading * source.to_inner_unit + source.offset
    # Without a profile, the latest reading persists. The site file's constant applies only without a reading.
    is_held = value is not None and isinstance(base, Schedule) and not base.periods
    if isinstance(base, File):
        known, guessed = _from_file(base, grid, zone, knowledge)
    else:
        profile = Schedule(value or 0.0, zone) if is_held else base
        known = profile.series(grid.start, grid.end)
        if value is not None:
            # Two calls: a Rotation counts its days from the span's start, and a minute ago may be yesterday.
            known = profile.series(grid.start - MINUTE, grid.start).overlaid(known)
        for newer in filter(None, (knowledge.learnt, knowledge.received)):
            known = known.overlaid(newer.during(grid.start - MINUTE, grid.end))
        guessed = np.zeros(len(grid), bool)
        if isinstance(source, Live) and value is None:
            guessed = np.isnan((knowledge.received or Series.of([])).means(grid))
    values = known.resample(grid)[0]
    if value is None:
        return values, guessed
    # The reading may be from just before a change that the forecast has at this very moment.
    usual = np.nan_to_num(known.at(np.array([grid.start - MINUTE, grid.start])), nan=values[0])
    deviation = value - np.clip(value, usual.min(), usual.max())
    change = deviation * np.exp(-(grid.starts - grid.start) / _FADING)
    change *= ~(is_held & np.isclose(values, value))
    if source.signed:
        return values + change, guessed
    # The correction shrinks with the forecast: extra PV at noon must not raise the forecast for the night.
    share = np.minimum(values / values[0], 1) if values[0] > 0 else 1
    return np.maximum(values + change * share, 0), guessed


def _from_file(file: File, grid: TimeGrid, zone: tzinfo, knowledge: Knowledge) -> tuple[Series, Array]:
    span, (received, learnt) = (grid.start, grid.end), (knowledge.received, knowledge.learnt)
    whole = file.series(*span)
    near = whole.during(grid.start - MINUTE, grid.end) or whole
    near = near.overlaid(received.during(*span)) if received else near
    if not (guessed := near.resample(grid)[1]).any():
        return near, guessed
    whole = whole.overlaid(received) if received else whole
    return learnt.overlaid(whole) if learnt else extended(whole, *span, zone), guessed
