"""Supervises the wall clock by comparing it with a clock that never jumps."""

import math
from collections.abc import Callable

from ehms.series.clock import MINUTE, Instant

# Seconds. A smaller difference is a routine correction by the time source.
_LEAST_JUMP = 30.0
# A jump may be an error that the time source soon takes back.
_DOUBTED_FOR = 15 * MINUTE


class ClockSupervisor:
    def __init__(self, now: Callable[[], Instant], elapsed: Callable[[], float]) -> None:
        self.now, self._elapsed = now, elapsed
        self._offset = now() - elapsed()
        self._last_jump = -math.inf

    def jump(self, now: Instant) -> float:
        """The seconds by which the wall clock has jumped since the last call, or 0. A stall is no jump."""
        elapsed = self._elapsed()
        before, self._offset = self._offset, now - elapsed
        if abs(self._offset - before) <= _LEAST_JUMP:
            return 0.0
        self._last_jump = elapsed
        return self._offset - before

    @property
    def is_trusted(self) -> bool:
        return self._elapsed() - self._last_jump >= _DOUBTED_FOR
