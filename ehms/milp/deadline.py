"""A budget of wall time."""

import time


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def share(self, part: float) -> "Deadline":
        """An earlier deadline, after this share of the time that is left."""
        return Deadline(self.left * part)

    def within(self, seconds: float) -> "Deadline":
        return Deadline(min(self.left, seconds))
