"""The fall in load that the meter has yet to show, because machines were turned down."""

import math

from ehms.series.clock import Instant

# Seconds. A machine that was turned down is waited for until the meter has not fallen for this long.
RAMP = 60.0


class RampDown:
    def __init__(self) -> None:
        self.awaited_kw = 0.0
        self._lowest_kw = 0.0
        """The lowest that the meter has read since the fall was asked for."""
        self._progress = (-math.inf, 0.0)
        """When the meter last fell markedly, and what was still awaited then."""

    def expect(self, now: Instant, fall_kw: float, meter_kw: float) -> None:
        """The setpoints have changed. A negative fall takes an earlier one back."""
        # The load may have risen since an earlier fall was asked for, and this one begins from there.
        if fall_kw > 0 or not self.awaited_kw:
            self._lowest_kw = meter_kw
        self.awaited_kw = max(self.awaited_kw + fall_kw, 0.0)
        self._progress = (now if fall_kw > 0 else self._progress[0], self.awaited_kw)

    def observe(self, now: Instant, meter_kw: float) -> None:
        if (fall := self._lowest_kw - meter_kw) > 0:
            self.awaited_kw, self._lowest_kw = max(self.awaited_kw - fall, 0.0), meter_kw
            if self.awaited_kw < 0.9 * self._progress[1]:
                self._progress = (now, self.awaited_kw)

    def give_up_if_hidden(self, now: Instant, meter_kw: float, lag: float) -> None:
        """A meter that has risen by the time that it should have fallen will never show that fall."""
        if now - self._progress[0] >= lag and meter_kw > self._lowest_kw:
            self.awaited_kw = 0.0

    def expire(self, now: Instant, meter_period: float) -> None:
        if not 0 <= now - self._progress[0] < RAMP + meter_period:
            self.awaited_kw = 0.0
