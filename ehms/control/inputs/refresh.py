"""Recognises a counter's register that is read more often than the meter refreshes it.

A gateway may poll every 5 s a register that moves once a minute. Taken at their word, its readings would
show no power for 55 s, and then twelve times the true one.
"""

from collections import deque
from typing import Any

from ehms.series.clock import Instant

# Seconds. The period that is assumed until the register has moved twice, and the longest that is believed.
USUAL_PERIOD, _LONGEST = 60.0, 300.0
# A value that has stood for this many periods shows that no energy flows.
_OVERDUE = 1.5
# The period is the shortest of this many. So one standstill of the plant is not taken for it.
_REMEMBERED = 3


class Refresh:
    def __init__(self, saved: dict[str, Any]) -> None:
        self._periods: deque[float] = deque(saved.get("periods", ()), _REMEMBERED)
        """The seconds between its last moves. A move that shows no sign of such a register counts as 0."""
        self.moved: Instant = saved.get("moved", 0.0)
        """When its value last changed."""
        self.has_repeated = False
        """Whether a reading has repeated the value since it last moved."""

    def checkpoint(self) -> dict[str, Any]:
        return {"periods": [round(period, 1) for period in self._periods], "moved": self.moved}

    def shift(self, seconds: float) -> None:
        """The clock has jumped."""
        self.moved += seconds

    def begin(self, time: Instant) -> None:
        """The count begins, or begins anew."""
        self.moved, self.has_repeated = time, False

    @property
    def period(self) -> float:
        """The seconds of energy that one move may hold, however soon it follows the last reading."""
        return min(self._periods, default=USUAL_PERIOD * self.has_repeated)

    @property
    def is_known(self) -> bool:
        return bool(self._periods)

    def is_copy(self, time: Instant) -> bool:
        """Note a reading that repeats the last value, and say whether the register is yet to be refreshed."""
        # A first repeat after a whole minute comes from a gateway that polls no faster than that.
        self.has_repeated |= bool(self._periods) or time - self.moved < 0.9 * USUAL_PERIOD
        return time - self.moved < _OVERDUE * self.period

    def note_move(self, time: Instant, steps: float) -> None:
        """A coarse counter repeats itself too, but then rises by a single step."""
        seconds = min(max(time - self.moved, 0.0 if self._periods else USUAL_PERIOD), _LONGEST)
        is_register = steps > 1.5 or (
            self.is_known and self.period > 0
        )  # at a low power, it rises by one too
        self._periods.append(seconds if self.has_repeated and is_register else 0.0)
        self.moved, self.has_repeated = time, False
