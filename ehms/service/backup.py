"""Makes the scheduled backup in a child process, which cannot stall the control loop and can be killed."""

import json
import logging
import os
import re
import subprocess
import sys
import time
from datetime import UTC
from pathlib import Path

from ehms.errors import InputError, NoResultError
from ehms.history.database import HistoryError
from ehms.history.store import History
from ehms.history.upkeep import back_up
from ehms.series.clock import HOUR, Instant, local
from ehms.site.site import Site

log = logging.getLogger(__name__)

_CHILD = "from ehms.service.backup import main; main()"
# A backup that hangs, as on a network share that has gone, must not block the next day's.
_TIME_LIMIT = 6 * HOUR


class Backups:
    def __init__(self, fault: str | None = None) -> None:
        self.fault = fault
        """The message of the alarm, from a failed backup until the next good one."""
        self._child: subprocess.Popen[str] | None = None
        self._started = 0.0

    def start(self, site: Site, now: Instant) -> None:
        """Begin a backup, unless one is running."""
        if self._child or not (spec := site.spec.history.backup):
            return
        try:
            folder = site.state_folder / os.path.expanduser(spec.folder)  # noqa: PTH111 (Path may raise)
            target = folder / f"{site.name}-{local(now, UTC):%Y%m%dT%H%M%SZ}.db"
            request = json.dumps([site.database, str(target), spec.keep])
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True,
            )  # fmt: skip
            self._started = time.monotonic()
            assert self._child.stdin
            with self._child.stdin as pipe:  # as an argument, the database's password would show in `ps`
                pipe.write(request)
        except (InputError, OSError) as error:
            self.fault = f"the backup could not start: {error}"

    def tend(self, site: Site) -> None:
        """Take the outcome of a backup that has ended. Never waits."""
        if not site.spec.history.backup:
            self.fault = None
        if (child := self._child) is None:
            return
        if child.poll() is None:
            if time.monotonic() - self._started > _TIME_LIMIT:
                child.kill()
                self.fault = f"the backup was stopped after {_TIME_LIMIT / HOUR:g} h"
            return
        assert child.stdout
        with child.stdout as pipe:
            outcome = pipe.read().strip() or f"its process ended with status {child.returncode}"
        self._child = None
        self.fault = f"the backup failed: {outcome}" if child.returncode else None
        if not self.fault:
            log.info("backed up the history to %s", outcome)

    def close(self) -> None:
        if self._child:
            self._child.kill()


def back_up_and_rotate(database: str, target: Path, keep: int) -> None:
    """Only after a good copy, remove the site's older ones beyond `keep`. No other file is touched."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with History.read(database) as history:
        copy_name = rf"{re.escape(history.site_name)}-\d{{8}}T\d{{6}}Z\.db"
        for path in _named(target.parent, rf"{copy_name}\.partial.*"):  # left by a backup that was killed
            path.unlink()
        if not target.exists():  # it does if the clock was set back across the time of the backup
            back_up(history, str(target))
    others = [path for path in _named(target.parent, copy_name) if path != target]
    for path in sorted(others, reverse=True)[keep - 1 :]:
        path.unlink()


def _named(folder: Path, pattern: str) -> list[Path]:
    return [path for path in folder.iterdir() if re.fullmatch(pattern, path.name)]


def main() -> None:
    """The child. It prints the copy's path, or else the cause of the failure."""
    os.nice(10)
    database, target, keep = json.load(sys.stdin)
    try:
        back_up_and_rotate(database, Path(target), keep)
    except (InputError, NoResultError, HistoryError) as error:
        print(error)
        sys.exit(1)
    except OSError as error:
        print(f"{error.filename or target}: {error.strerror}")
        sys.exit(1)
    print(target)
