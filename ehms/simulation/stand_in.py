"""Runs the simulated plant on the wall clock, against any broker."""

import logging
import signal
import time
from typing import Any

from ehms.control.links import driver_settings
from ehms.domain.soft_constraint import Rank
from ehms.errors import InputError
from ehms.simulation.gateway import Gateway
from ehms.simulation.imperfections import Imperfections
from ehms.simulation.plant import Plant
from ehms.site.site import Site

log = logging.getLogger(__name__)

_HEARTBEAT = 2.0


def gateway_for(plant: Plant) -> Gateway:
    site = plant.site
    settings: Any = driver_settings(site).get("mqtt")
    if settings is None:
        raise InputError(site.document.describe(("drivers",), "the simulated plant needs an 'mqtt' driver"))
    return Gateway(
        plant,
        settings.host,
        settings.address_port,
        settings.prefix or f"ehms/{site.name}",
        settings.securing(site.folder),
    )


def run_stand_in(site: Site, noise: float, seed: int, imperfections: Imperfections) -> None:
    stopping: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: stopping.append(number))
    plant = Plant(site, int(time.time()), noise, seed, imperfections=imperfections)
    connected = False
    running = None
    broken: set[str] = set()
    with gateway_for(plant) as gateway:
        log.info("simulating %s; waiting for the broker", site.name)
        while not stopping:
            slices = plant.advance(int(time.time()))
            rules = {f"{v.asset} {v.rule}" for result in slices for v in result.checks.violations}
            rules |= {
                m.constraint.key
                for result in slices
                for m in result.checks.shortfalls
                if m.constraint.rank == Rank.COMMITMENTS
            }
            for rule in rules - broken:
                log.warning("rule broken: %s", rule)
            broken = rules
            gateway.obey()
            plant.draw_noise()
            if connected != gateway.subscribed.is_set():
                connected = not connected
                log.info("connected to the broker" if connected else "lost the broker")
            gateway.report(min(_HEARTBEAT, site.control.stale_after / 3))
            on = [asset for (asset, name), value in plant.readings().items() if name == "on" and value]
            if on != running:
                log.info("running: %s", ", ".join(running := on) or "nothing")
            time.sleep(1 - time.time() % 1)
