"""When a unit may work: its windows, cut to whole steps."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ehms.series.calendar import Window, hours_inside
from ehms.series.clock import DAY, Instant
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import ROUNDING, Steps

# Every recurring window comes round within this time, so a job that does not fit in it never will.
YEAR = 366 * DAY
# The spans are worked out once for all moments of such a period.
_PERIOD = 30 * DAY


@dataclass(frozen=True)
class Calendar:
    windows: tuple[Window, ...] | None
    """None if it is always open."""
    steps: Steps

    def spans(self, moment: Instant) -> tuple[Array, Array]:
        """When it opens and when it closes, from a moment on and for at least a year."""
        if self.windows is None or moment == np.inf:
            return np.zeros(1), np.full(1, np.inf)
        opens, closes = _spans(self.windows, self.steps, moment // _PERIOD * _PERIOD)
        first = np.searchsorted(closes, moment + ROUNDING, "right")
        return opens[first:], closes[first:]

    def is_open(self, grid: TimeGrid) -> Array:
        opens, closes = self.spans(grid.start)
        span = np.searchsorted(closes, grid.ends - ROUNDING)
        return np.asarray(np.append(opens, np.inf)[span] <= grid.starts + ROUNDING)

    def hours(self, grid: TimeGrid) -> Array:
        return hours_inside(self.windows, grid, self.steps.zone)

    def allows(self, start: Instant, seconds: float) -> bool:
        """Whether it stays open for so long."""
        return self.earliest_end(start, seconds, pauses=False) <= start + seconds + ROUNDING

    def earliest_end(self, moment: Instant, seconds: float, pauses: bool) -> Instant:
        """Of work that starts at a moment or later. It is infinite if the work fits nowhere."""
        if self.windows is None or moment == np.inf:
            return moment + seconds
        opens, closes = self.spans(moment)
        return _reach(np.maximum(opens, moment), closes, seconds, pauses)

    def latest_start(self, now: Instant, deadline: Instant, seconds: float, pauses: bool) -> Instant:
        """Of work that ends by a deadline. It is minus infinity if the work fits nowhere."""
        opens, closes = self.spans(now)
        before = opens < deadline
        return -_reach(-np.minimum(closes[before], deadline)[::-1], -opens[before][::-1], seconds, pauses)

    def shortest(self, moment: Instant, seconds: float, pauses: bool) -> float:
        """The least time from the start of such work to its end, at any time from a moment on."""
        opens, closes = self.spans(moment)
        opens = np.maximum(opens, moment)
        if (closes - opens >= seconds - ROUNDING).any():
            return seconds
        # Work that pauses takes the least time if it starts as a window opens.
        worked = np.cumsum(closes - opens)
        needed = worked - (closes - opens) + seconds
        last = np.searchsorted(worked, needed - ROUNDING)
        ends = np.append(closes - worked, np.inf)[last] + needed
        return float((ends - opens).min(initial=np.inf)) if pauses else np.inf


def _reach(opens: Array, closes: Array, seconds: float, pauses: bool) -> Instant:
    """When work ends that takes the first of these spans that it can use."""
    available = np.cumsum(closes - opens) if pauses else closes - opens
    for span in np.flatnonzero(available >= seconds - ROUNDING)[:1]:
        return float(opens[span] + seconds - (available[span - 1] if pauses and span else 0))
    return np.inf


@lru_cache(maxsize=256)
def _spans(windows: tuple[Window, ...], steps: Steps, start: Instant) -> tuple[Array, Array]:
    end, joined = start + _PERIOD + YEAR, list[list[Instant]]()
    for opens, closes in sorted(span for window in windows for span in window.spans(start, end, steps.zone)):
        if joined and opens <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], closes)
        else:
            joined.append([opens, closes])
    whole = [(steps.ceil(max(opens, start - DAY)), steps.floor(min(closes, end))) for opens, closes in joined]
    table = np.array([span for span in whole if span[0] < span[1]]).reshape(-1, 2)
    return table[:, 0], table[:, 1]
