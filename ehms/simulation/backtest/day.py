"""One day of a backtest. It starts from plain data and ends in plain data, so any process can run it."""

import base64
import logging
import zlib
from dataclasses import dataclass
from typing import Any

from ehms.control.controller import Controller
from ehms.control.inputs.inbox import Inbox
from ehms.history.store import History
from ehms.planning.planner import make_plan
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Ack, Outbound, Reading, Setpoint
from ehms.series.calendar import Span
from ehms.simulation.backtest.case import Case
from ehms.simulation.plant import Plant
from ehms.simulation.trace import Trace

_MOST_CYCLES_AT_ONCE = 3


@dataclass(frozen=True)
class Day:
    record: dict[str, Any]
    """What the plant did, its closing states, and the cycles."""
    carried: dict[str, Any]
    """What the next day starts from."""


class _Wire(Driver):
    """Links the service and the simulated plant directly."""

    connected = True
    peer = "the simulated plant"

    def __init__(self, plant: Plant) -> None:
        self.plant, self.inbox = plant, Inbox()

    def start(self) -> None:
        self.report()

    def stop(self) -> None:
        self.report()

    def send(self, message: Outbound) -> bool:
        if isinstance(message, Setpoint):
            refusal = self.plant.command(message.asset, message.values, message.valid_until)
            self.inbox.deliver(Ack(message.asset, message.id, not refusal, refusal or ""))
        return True

    def report(self) -> None:
        for key, value in self.plant.readings().items():
            self.inbox.deliver(Reading(*key, float(value), self.plant.time))


def run_day(case: Case, span: Span, carried: dict[str, Any] | None) -> Day:
    """Each day is a restart of the service, which resumes from its history as it would in a plant."""
    logging.getLogger("ehms").setLevel(logging.CRITICAL)  # the report tells of what went wrong
    plant = Plant(case.site, span[0], case.noise)
    slices = []
    failures: list[str] = []
    wire = _Wire(plant)
    with History.open(":memory:", case.site.name) as history:
        if carried:
            plant.restore(carried["plant"])
            history.database.load_image(zlib.decompress(base64.b64decode(carried["history"])))
        site = case.as_known(lambda: plant.time)
        controller = Controller(site, history, wire.inbox, {"plant": wire}, lambda: plant.time)
        while plant.time < span[1]:
            wire.report()
            controller.tick()
            for _ in range(_MOST_CYCLES_AT_ONCE):
                if controller.run_cycle(make_plan):
                    failures += filter(None, [controller.executor.fallback.failure])
            plant.draw_noise()
            wire.report()
            # A machine reports the end of its start-up when it happens, and not at the next tick.
            tick = span[0] + ((plant.time - span[0]) // case.tick + 1) * case.tick
            slices += plant.advance(min(tick, plant.next_news(), span[1]))
        wire.report()
        controller.take_in(plant.time)
        image = base64.b64encode(zlib.compress(history.database.image(), 1)).decode()
    record = {"trace": Trace.of(slices).to_json(), "states": plant.states}
    return Day(
        {**record, "cycles": controller.cycles.count, "failures": failures},
        {"plant": plant.saved(), "history": image},
    )
