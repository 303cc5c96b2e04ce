"""Measures peak memory. It lives here because the peers' environments cannot import ehms."""

import re
import resource
from pathlib import Path


def peak_megabytes() -> float:
    # On Linux, ru_maxrss starts from the peak of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
