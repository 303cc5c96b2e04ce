"""What an input is expected to be over a grid, from all that is known of it."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.series.clock import HOUR, MINUTE
from ehms.series.forecast import extended
from ehms.series.grid import Array, Grid
from ehms.series.intervals import Series
from ehms.series.sources import File, Live, Schedule, Source

_FADING = 2 * HOUR


@dataclass(frozen=True)
class Knowledge:
    """What is known of an input besides the site file, in its inner unit."""

    told: Series | None = None
    """From a message. It outranks everything."""
    learnt: Series | None = None
    """A forecast. It outranks a profile in the site file, but not a file."""


def expected(
    source: Source, grid: Grid, zone: tzinfo, knowledge: Knowledge, reading: float | None = None
) -> tuple[Array, Array]:
    """Its mean in each step, and the steps for which no source has a value."""
    base, span = source.otherwise if isinstance(source, Live) else source, (grid.start, grid.end)
    known, told, learnt = base.series(*span), knowledge.told, knowledge.learnt
    if isinstance(base, File):
        whole, near = known, known.during(grid.start - MINUTE, grid.end) or known
        known = near.overlaid(told.during(*span)) if told else near
        values, guessed = known.resample(grid)
        if guessed.any():
            whole = whole.overlaid(told) if told else whole
            known = learnt.overlaid(whole) if learnt else extended(whole, *span, zone)
            values = known.resample(grid)[0]
    else:
        for newer in filter(None, (learnt, told)):
            known = known.overlaid(newer.during(grid.start - MINUTE, grid.end))
        values, guessed = known.resample(grid)
    if not isinstance(source, Live):
        return values, guessed
    is_bare = isinstance(base, Schedule) and not (base.periods or learnt or told)
    if reading is None:
        return values, guessed if isinstance(base, File) else np.isnan((told or Series.of([])).means(grid))
    value = reading * source.to_inner_unit + source.offset
    if is_bare:
        return np.full(len(grid), value), guessed
    # The reading may be from just before a change that the forecast has at this very moment.
    before = base.series(grid.start - MINUTE, grid.start).overlaid(known)
    usual = np.nan_to_num(before.at(np.array([grid.start - MINUTE, grid.start])), nan=values[0])
    departure = value - np.clip(value, usual.min(), usual.max())
    change = departure * np.exp(-(grid.starts - grid.start) / _FADING)
    if source.signed:
        return values + change, guessed
    # A bright noon says nothing of the night.
    share = np.minimum(values / values[0], 1) if values[0] > 0 else 1
    return np.maximum(values + change * share, 0), guessed
