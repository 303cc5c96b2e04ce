"""A level that is simulated from its flows, and follows its noisy readings."""

from typing import Self

from ehms.plugin.state import State
from ehms.series.clock import Instant

# Seconds. The time constant with which the simulated level follows its readings.
_FILTER = 120.0
# A reading that is off by more than this share of the size is no noise, and is taken as it is.
_JUMP = 0.05


class FilteredLevel(State):
    level: float
    read_at: Instant | None = None
    readings: int = 0
    """When its level was last read, and how often since it last jumped."""

    def after_reading(self, reading: float, now: Instant, size: float) -> Self:
        """The first readings are averaged. Later, each counts by the time since the one before."""
        error = reading - self.level
        readings = 1 if abs(error) > _JUMP * size else self.readings + 1
        gain = min(max((now - (self.read_at or now)) / _FILTER, 1 / readings), 1)
        return self.model_copy(
            update={"level": reading - (1 - gain) * error, "read_at": now, "readings": readings}
        )
