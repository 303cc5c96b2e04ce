"""Counts the bytes that the controller writes to disk while 200 signals report every second.

python -m benchmarks.disk_writes [MINUTES [SECONDS_PER_TICK]]

The clock is scripted. The count is the kernel's, so it includes SQLite's log and checkpoints. The history
begins with samples that are due to be deleted, as after weeks of running. The service ticks every second;
a tick of up to 10 s makes the run faster, but would hide a write on each tick.
"""

import random
import sys
import tempfile
from pathlib import Path

from ehms.plugin.messages import Reading
from ehms.series.clock import HOUR, MINUTE
from tests.loop import Loop, loop_site

SIGNALS = 200
MOST_KB_PER_SECOND = 40
_WARM_UP = 9 * MINUTE


def written() -> int:
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    # The first is 0 in a memory file system, and the second counts no padding to whole pages.
    return max(int(counts["write_bytes"]), int(counts["wchar"]))


def main(minutes: int = 60, tick: int = 1) -> int:
    loads = ", ".join(
        f"load{number}: {{power: {{live: true, otherwise: 1 kW}}}}" for number in range(SIGNALS)
    )
    site = loop_site(
        f"background: {{{loads}}}", "control.every=15 min", "history.keep.samples=1 d", prices=[1]
    )
    with tempfile.TemporaryDirectory() as folder:
        loop, noise = Loop(site, database=Path(folder, "ehms.db")), random.Random(0)
        loads_and_meter = [key for key in site.signals() if key[1] == "power"]
        old = int(loop.now - 25 * HOUR + _WARM_UP + MINUTE)
        for key in loads_and_meter:
            loop.history.add_telemetry(
                [(*key, old + second + 0.5, noise.random(), True) for second in range(4000)]
            )
        for seconds in (int(_WARM_UP), minutes * 60):
            before = written()
            for second in range(seconds):
                for key in loads_and_meter:
                    kw = noise.gauss(1, 0.01) * (SIGNALS if key[0] == "grid" else 1)
                    loop.inbox.deliver(Reading(*key, kw, loop.now - noise.random() / 10))
                if second % tick == 0:
                    loop.controller.tick()
                    loop.controller.run_cycle(loop.planner)
                loop.plant.time += 1
        rate = (written() - before) / seconds / 1000
        loop.history.close()
    print(f"{len(loads_and_meter)} signals at 1 Hz for {minutes} min: {rate:.1f} kB/s written")
    return int(rate >= MOST_KB_PER_SECOND)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
