"""Listens to the plant for a while, and sends nothing."""

import math
import time
from collections import deque
from dataclasses import dataclass, field

from ehms.assets.meter.physics import COUNTERS, METER
from ehms.control.inputs.counter import Counter
from ehms.control.inputs.inbox import Inbox
from ehms.control.links import make_drivers
from ehms.plugin.messages import Key, Reading, Unreadable
from ehms.site.site import Site

# Seconds to wait on for the optional signals, once the required ones have come.
_LINGER = 1.0
# The readings are noted every few seconds, for as far back as a slow meter's mean may reach.
_NOTE_EVERY = 5.0
_MOST_NOTES = 24


@dataclass
class Heard:
    readings: dict[Key, Reading] = field(default_factory=dict)
    earlier: deque[dict[Key, Reading]] = field(default_factory=lambda: deque(maxlen=_MOST_NOTES))
    """What `readings` held at earlier moments."""
    links: dict[str, bool] = field(default_factory=dict)
    faults: dict[str, None] = field(default_factory=dict)
    is_counted: bool = False
    """Whether the meter's power comes from its counters alone."""


def listen(site: Site, seconds: float) -> Heard:
    """Listen until every required signal has a good value, or the time is up."""
    inbox, heard, signals, end = Inbox(), Heard(), site.signals(), time.monotonic() + seconds
    drivers = make_drivers(site, time.time, inbox.deliver, listens_only=True).values()
    counters = {(METER, name): Counter(math.inf, math.inf, math.inf, {}) for name in COUNTERS}
    next_note = time.monotonic() + _LINGER
    try:
        while time.monotonic() < end:
            for driver in drivers:
                driver.start()
            time.sleep(0.2)
            for message in inbox.drain():
                if isinstance(message, Unreadable):
                    heard.faults[f"{message.source}: {message.cause}"] = None
                elif isinstance(message, Reading) and (message.asset, message.signal) in signals:
                    heard.readings[message.asset, message.signal] = message
                    if message.good and (counter := counters.get((message.asset, message.signal))):
                        counter.take(message.time, message.value)
                elif isinstance(message, Reading):
                    heard.faults[f"the site has no signal '{message.asset}/{message.signal}'"] = None
            if time.monotonic() >= next_note:
                next_note += _NOTE_EVERY
                heard.earlier.append(dict(heard.readings))
            heard.links = {driver.peer: driver.connected for driver in drivers}
            good = {key for key, reading in heard.readings.items() if reading.good}
            if _counted_kw(*counters.values()) is not None:
                good.add((METER, "power"))
            if all(heard.links.values()) and all(key in good for key in signals if signals[key].required):
                end = min(end, time.monotonic() + _LINGER)
    finally:
        for driver in drivers:
            driver.stop()
    bought, sold = counters.values()
    if bought.latest and (METER, "power") not in heard.readings:
        heard.is_counted = True
        if (kw := _counted_kw(bought, sold)) is None:
            heard.faults["grid/energy stands in for grid/power, but tells no power yet; raise --wait"] = None
        else:
            heard.readings[METER, "power"] = Reading(METER, "power", kw, bought.heard)
    return heard


def _counted_kw(bought: Counter, sold: Counter) -> float | None:
    kw = bought.power(bought.heard)
    return None if kw is None else kw - (sold.power(sold.heard) or 0.0)
