"""Replaces the wall clock, for the service and APScheduler alike. The monotonic clock is left alone.

As a program, it runs `ehms` with a clock that is off by the seconds in a file:

    python -m tests.service.wall_clock FILE run SITE
"""

import runpy
import sys
import time
from datetime import datetime
from pathlib import Path

from apscheduler.executors import base as executors
from apscheduler.schedulers import base as schedulers


def replace_clock(now, patch=setattr):
    class Shifted(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromtimestamp(now(), tz)

    patch(time, "time", now)
    for module in (executors, schedulers):
        patch(module, "datetime", Shifted)


if __name__ == "__main__":
    offset, real_time = Path(sys.argv.pop(1)), time.time
    replace_clock(lambda: real_time() + float(offset.read_text()))
    runpy.run_module("ehms", run_name="__main__")
