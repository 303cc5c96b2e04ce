"""How long intervals last when a file gives only their starts."""

import math
from datetime import timedelta, tzinfo
from itertools import groupby, pairwise

from ehms.series.clock import DAY, HOUR, MINUTE, Instant, local
from ehms.series.files.table import Column

# How many equal spacings in a row show a resolution. Missing rows can mimic a coarser one, never a finer.
_RUN_FOR_FINER = 2
_RUN_FOR_COARSER = 4
_ADD_ENDS = "give the columns start, end and value"


def implied_ends(column: Column, rows: dict[Instant, int], zone: tzinfo) -> dict[Instant, Instant]:
    """The end for each start in `rows`, which gives its row. A missing row leaves a gap."""
    starts = sorted(rows)
    spacings = [round(after - before) for before, after in pairwise(starts)]
    if not spacings:
        raise column.error(rows[starts[0]], f"is the only time, so its length is unknown; {_ADD_ENDS}")
    if min(spacings) > DAY + HOUR:
        raise column.error(rows[starts[1]], f"is over a day after the time before it; {_ADD_ENDS}")
    if min(spacings) >= DAY - HOUR:
        return _day_ends(starts, zone)
    lengths = _lengths(spacings)
    if len(seen := set(spacings)) > 1:
        for start, length in zip(starts[1:], lengths, strict=True):
            if length not in seen or length % MINUTE or (HOUR % length and length % HOUR):
                raise column.error(rows[start], f"breaks the even spacing; correct it, or {_ADD_ENDS}")
    return {start: start + length for start, length in zip(starts, [*lengths, lengths[-1]], strict=True)}


def _lengths(spacings: list[int]) -> list[int]:
    runs = [(spacing, len(list(run))) for spacing, run in groupby(spacings)]
    # The resolution that each run shows, or else the next one that is shown.
    shown, upcoming = [], math.gcd(*spacings)
    for spacing, count in reversed(runs):
        if count >= _RUN_FOR_FINER and spacing <= HOUR:
            upcoming = spacing
        shown.append(upcoming)
    lengths: list[int] = []
    for (spacing, count), resolution in zip(runs, reversed(shown), strict=True):
        if not lengths or spacing < lengths[-1] or (count >= _RUN_FOR_COARSER and spacing <= HOUR):
            length = min(spacing, resolution)
        else:
            length = lengths[-1]
        lengths += [length] * count
    return lengths


def _day_ends(starts: list[Instant], zone: tzinfo) -> dict[Instant, Instant]:
    """Days last 23 to 25 hours."""
    ends = {start: (local(start, zone) + timedelta(days=1)).timestamp() for start in starts}
    return ends | {start: after for start, after in pairwise(starts) if after - start <= DAY + HOUR}
