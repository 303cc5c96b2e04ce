"""Recognises a counter's register that is read more often than the meter refreshes it.

A gateway may poll every 5 s a register that moves once a minute. Taken at their word, its readings would
show no power for 55 s, and then twelve times the true one.
"""

from collections import deque
from itertools import pairwise
from statistics import median
from typing import Any

from ehms.series.clock import Instant

# Seconds. The period that is assumed until the register has moved twice, and the longest that is believed.
USUAL_PERIOD, _LONGEST = 60.0, 300.0
# Seconds. The period that is allowed for where a coarse counter's steps cannot show one.
_NEARLY_LIVE = 5.0
# A value that has stood for this many periods shows that no energy flows.
_OVERDUE = 1.5
# The period is the shortest of this many. So one standstill of the plant is not taken for it.
_REMEMBERED = 3
# Readings were missed if a silence is longer than this many of the gateway's usual ones.
_MISSED = 2.5


class Refresh:
    def __init__(self, saved: dict[str, Any]) -> None:
        self._periods: deque[float] = deque(saved.get("periods", ()), _REMEMBERED)
        """The seconds between its last moves. One that no repeat came before counts as 0."""
        self._most: float = saved.get("most", _LONGEST)
        """The longest period that the kind of its moves allows. It is 0 if the counter is live."""
        self.moved: Instant = saved.get("moved", 0.0)
        """When its value last changed."""
        self._has_jumped = False
        """Whether its last move was of several steps."""
        self.has_repeated = False
        """Whether a reading has repeated the value since it last moved."""
        self._readings: deque[Instant] = deque(saved.get("readings", ()), _REMEMBERED + 2)
        """The times of the last readings."""
        self._is_timed: bool = saved.get("is_timed", True)
        """Whether the last move was seen when it happened."""

    def checkpoint(self) -> dict[str, Any]:
        return {
            "periods": [round(period, 1) for period in self._periods],
            "moved": self.moved,
            "most": self._most,
            "readings": [round(time, 1) for time in self._readings],
            "is_timed": self._is_timed,
        }

    def shift(self, seconds: float) -> None:
        """The clock has jumped."""
        self.moved += seconds
        self._readings = deque((time + seconds for time in self._readings), self._readings.maxlen)

    def note_reading(self, time: Instant) -> None:
        if not self._readings or time > self._readings[-1]:
            self._readings.append(time)

    @property
    def _has_missed_readings(self) -> bool:
        """Whether a slow register went unread before the latest reading, as during a restart."""
        if not (self.is_known and self.period) or len(self._readings) < 3:
            return False
        *usual, silence = (later - earlier for earlier, later in pairwise(self._readings))
        return silence > max(_MISSED * min(usual), _NEARLY_LIVE)

    def dated(self, time: Instant) -> Instant:
        """When the register took the new value that is first read at this time."""
        if not self._has_missed_readings:
            return time
        refreshed = time - (time - self.moved) % median(self._periods)
        return refreshed if refreshed > self._readings[-2] else time

    def begin(self, time: Instant) -> None:
        """The count begins, or begins anew."""
        self.moved, self.has_repeated = time, False

    @property
    def period(self) -> float:
        """The seconds between two refreshes, or 0 if it seems live."""
        return min(self._most, self.longest_period)

    @property
    def longest_period(self) -> float:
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
        """Several steps at once after a repeat show a slow register.

        A single step shows nothing, as a register makes one too at a low power. A counter that begins with
        two of them is taken to be nearly live. Nor is anything learnt across readings that were missed.
        """
        was_timed, self._is_timed = self._is_timed, not self._has_missed_readings
        if was_timed and self._is_timed:
            self._learn(time, steps)
        self.moved, self.has_repeated = time, False

    def _learn(self, time: Instant, steps: float) -> None:
        if not self.has_repeated:
            self._most = 0.0
        elif steps > 1.5:
            self._most = _LONGEST
        elif len(self._periods) == 1 and not self._has_jumped:
            self._most = min(self._most, _NEARLY_LIVE)
        self._has_jumped = steps > 1.5
        seconds = min(max(time - self.moved, 0.0 if self._periods else USUAL_PERIOD), _LONGEST)
        self._periods.append(seconds if self.has_repeated else 0.0)
