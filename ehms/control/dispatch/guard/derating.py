"""A battery that gives or takes less than it is sent, as when it is hot, or emptier than it reports."""

import math

from ehms.series.clock import Instant

# A battery falls short if it misses its setpoint by both of these shares: of the setpoint, and of its rating.
_OF_SETPOINT = 0.2
_OF_RATING = 0.02
# Seconds for which it must fall short without coming nearer. One that only ramps slowly does come nearer.
_CONFIRMED = 15.0
# Seconds after which the guard tries the full power again.
_RETRY = 300.0


class Derating:
    def __init__(self, rated_kw: float) -> None:
        self._tolerance_kw = _OF_RATING * rated_kw
        self.least_kw, self.most_kw = -math.inf, math.inf
        """The range of power that can be counted on."""
        self.cause = ""
        """For people to read. Empty while the whole range can be counted on."""
        self._seen = -math.inf
        self._short: tuple[Instant, float, float] | None = None
        """Since when it has fallen short, in which direction, and the kW that it reached then."""

    def observe(self, time: Instant, sent_kw: float, reported_kw: float) -> None:
        """Take a report that was made after the setpoint was sent."""
        if not self.least_kw - self._tolerance_kw <= reported_kw <= self.most_kw + self._tolerance_kw:
            self._lift()
        sign = math.copysign(1.0, sent_kw)
        asked, reached = abs(sent_kw), max(0.0, sign * reported_kw)
        if asked - reached <= max(_OF_SETPOINT * asked, self._tolerance_kw):
            self._short = None
            return
        since, direction, before = self._short or (math.inf, 0.0, 0.0)
        if time < since or direction != sign or reached > before + self._tolerance_kw:
            self._short = time, sign, reached
        elif time - since >= _CONFIRMED:
            self._seen = time
            if abs(self.clipped(sent_kw)) > reached + self._tolerance_kw:  # its noise moves nothing
                self._restrict(sign, reached if reached > self._tolerance_kw else 0.0)

    def expire(self, now: Instant) -> None:
        if not 0 <= now - self._seen < _RETRY:
            self._lift()

    def clipped(self, kw: float) -> float:
        return min(max(kw, self.least_kw), self.most_kw)

    def _restrict(self, sign: float, kw: float) -> None:
        self.least_kw, self.most_kw = (-math.inf, kw) if sign > 0 else (-kw, math.inf)
        self.cause = f"{'takes' if sign > 0 else 'gives'} only {kw:.1f} kW when it is sent more"

    def _lift(self) -> None:
        self.least_kw, self.most_kw, self.cause = -math.inf, math.inf, ""
