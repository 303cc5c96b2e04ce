"""Keeps a flood of bad messages from filling the log and the history."""

import logging

from ehms.series.clock import HOUR, Instant

log = logging.getLogger(__name__)

_MOST_PER_HOUR = 1000


class LogLimit:
    def __init__(self, what: str) -> None:
        self.what = what
        self._since = 0.0
        self._count = 0

    def allows(self, now: Instant) -> bool:
        """Counts one entry, and says whether to write it."""
        if not 0 <= now - self._since < HOUR:
            if self._count > _MOST_PER_HOUR:
                log.warning("%d %s were not logged", self._count - _MOST_PER_HOUR, self.what)
            self._since, self._count = now, 0
        self._count += 1
        if self._count == _MOST_PER_HOUR + 1:
            log.warning("over %d %s in an hour; the rest are only counted", _MOST_PER_HOUR, self.what)
        return self._count <= _MOST_PER_HOUR
