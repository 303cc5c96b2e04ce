"""A driver on the flour mill's signals, and that mill running in closed loop behind some protocol."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC

from ehms.control.links import make_drivers
from ehms.plugin.messages import Setpoint
from ehms.series.clock import HOUR, iso
from ehms.simulation.plant import Plant
from ehms.site.loading import load_site
from tests.brokers import wait_until
from tests.sites import UNTIL_GAP, set_flags


def busy(start):
    """More is due than can be made, so the grinder runs as fast as it is allowed to."""
    return [
        f"stores.flour.produce=50 t by {iso(start + 3 * HOUR, UTC)}",
        "control.horizon=4 h",
        "control.mode=control",
        *UNTIL_GAP,
    ]


def driver_of(name, settings, inbox, *overrides, now=time.time):
    site = load_site("flour-mill", [f"drivers={json.dumps({name: settings})}", *overrides])
    return make_drivers(site, now, inbox.append)[name]


@contextmanager
def linked(name, settings, *overrides, now=time.time):
    inbox = []
    driver = driver_of(name, settings, inbox, *overrides, now=now)
    try:
        wait_until(lambda: driver.start() or driver.connected)
        yield driver, inbox
    finally:
        driver.stop()


def grind(rate=1.5, seconds=60):
    return Setpoint("s1", "grinder", 1, time.time(), time.time() + seconds, {"on": True, "rate": rate})


@contextmanager
def service(folder, drivers):
    """Yields the plant, which the caller must carry over the protocol."""
    # The service runs on the real clock, so its tariff must be the same at any hour and on any day.
    overrides = [*busy(time.time()), "tariff.energy=30 CAD/MWh", "tariff.demand=null"]
    settings = set_flags(*overrides, f"drivers={json.dumps(drivers)}")
    line = [
        sys.executable,
        "-m",
        "ehms",
        "run",
        "flour-mill",
        "--no-web",
        f"--history={folder / 'h.db'}",
        *settings,
    ]
    with (folder / "run.log").open("w") as log, subprocess.Popen(line, stderr=log) as process:
        try:
            yield Plant(load_site("flour-mill", overrides), time.time())
        finally:
            process.terminate()
    assert process.returncode == 0 and "Traceback" not in (folder / "run.log").read_text()
