"""A budget of wall time."""

import time


class Deadline:
    def __init__(self, seconds: float, parent: "Deadline | None" = None) -> None:
        self._end, self._parent = time.monotonic() + seconds, parent

    @property
    def left(self) -> float:
        left = max(self._end - time.monotonic(), 0.0)
        return min(left, self._parent.left) if self._parent else left

    def share(self, part: float) -> "Deadline":
        """An earlier deadline, after this share of the time that is left."""
        return Deadline(self.left * part, self)

    def within(self, seconds: float) -> "Deadline":
        return Deadline(seconds, self)

    def shorten(self, seconds: float) -> None:
        """End it in so many seconds at the latest."""
        self._end = min(self._end, time.monotonic() + seconds)

    def wait(self) -> None:
        while left := self.left:
            time.sleep(min(left, 0.01))

    def end(self) -> None:
        """End it now, and with it all that were derived from it. Any thread may call this."""
        self._end = 0.0
