"""A level that is simulated from its flows, and follows its noisy readings."""

import math
from typing import Self

from ehms.plugin.state import State
from ehms.series.clock import Instant

# Seconds. The time constant with which the simulated level follows its readings.
_FILTER = 120.0
# A reading that is off by more than this share of the size is no noise, and is taken as it is.
_JUMP = 0.05
# The noise is judged from about this many readings.
_NOISE_READINGS = 20
# A plan keeps this many standard deviations of the level's error clear of the band's ends.
_DEVIATIONS = 3.0


class FilteredLevel(State):
    level: float
    read_at: Instant | None = None
    readings: int = 0
    """When its level was last read, and how often since it last jumped."""
    variance: float = 0.0
    """Of the error that the readings' noise leaves in the level."""

    @property
    def uncertainty(self) -> float:
        """By how much a later reading may correct the level, though the plant does just what is planned."""
        return _DEVIATIONS * math.sqrt(self.variance)

    def after_reading(self, reading: float, now: Instant, size: float) -> Self:
        """The first readings are averaged. Later, each counts by the time since the one before."""
        error = reading - self.level
        readings = 1 if abs(error) > _JUMP * size else self.readings + 1
        gain = min(max((now - (self.read_at or now)) / _FILTER, 1 / readings), 1)
        # A first-order filter passes gain / 2 of the variance of its innovations.
        passed = error**2 * gain / 2 if readings > 1 else self.variance
        variance = self.variance + (passed - self.variance) / min(readings, _NOISE_READINGS)
        level = reading - (1 - gain) * error
        return self.model_copy(
            update={"level": level, "read_at": now, "readings": readings, "variance": variance}
        )
