"""Has a child process read the whole history now and then, since the service itself reads little of it."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from ehms.history.integrity import RESTORE
from ehms.series.clock import DAY, MINUTE

_CHILD = "from ehms.history.integrity import main; main()"
# The pause after a check is this many times its length, so that checking takes 2 % of the time.
_PAUSE = 50


class IntegrityChecks:
    def __init__(self, file: Path | None) -> None:
        """Without a `file` there is nothing to do: a database server looks after its own."""
        self.fault: str | None = None
        self._file = file
        self._child: subprocess.Popen[str] | None = None
        self._started = self._next = time.monotonic()

    def tend(self) -> None:
        """Start a check that is due, or take the outcome of one that has ended. Never waits."""
        now = time.monotonic()
        if self._child and self._child.poll() is not None:
            damage = self._child.communicate()[0].strip()
            if self._child.returncode == 0:
                message = f"the history {self._file} is damaged ({damage}); control goes on; {RESTORE}"
                self.fault = message if damage else None
            self._child = None
            self._next = now + min(max(_PAUSE * (now - self._started), MINUTE), DAY)
        elif self._file and not self._child and now >= self._next:
            self._started, self._next = now, now + MINUTE
            with suppress(OSError):  # out of memory or processes, so try again later
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-c", _CHILD, self._file],
                    stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, start_new_session=True,
                )  # fmt: skip

    def close(self) -> None:
        if self._child:
            self._child.kill()
            self._child.communicate()
