"""The real service against the simulated plant, over a real broker, in lockstep on a fast clock."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from ehms.control.controller import Controller
from ehms.control.cycle import Planner
from ehms.control.inputs.inbox import Inbox
from ehms.control.links import make_drivers
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.errors import NoResultError
from ehms.history.store import History
from ehms.plugin.driver import Relay
from ehms.plugin.messages import Outbound, Setpoint
from ehms.series.clock import HOUR, Instant, floor_to, iso
from ehms.service.status_view import StatusView
from ehms.simulation.baseline import beside
from ehms.simulation.gateway import Gateway
from ehms.simulation.outcome import whole_run
from ehms.simulation.plant import Plant
from ehms.simulation.stand_in import gateway_for
from ehms.simulation.trace import Trace
from ehms.site.site import Site

_TIMEOUT = 30.0
# The utility asks for this share of the power that was planned for its window.
_LIMIT_SHARE = 0.75
# It asks nothing of a plant that draws less than this.
_IDLE_KW = 1.0


@dataclass(frozen=True)
class Progress:
    time: Instant
    done: float
    cycles: int
    power_kw: float
    news: str | None


@dataclass(frozen=True, eq=False)
class DemoResult:
    cycles: int
    setpoints_received: int
    run: SimulationResult
    baseline: SimulationResult
    limit: Limit | None
    alarms: list[str]
    controller: Controller


class _Counting(Relay):
    """Counts the setpoints that a driver sends, so that the clock can wait for them to arrive."""

    setpoints = 0

    def send(self, message: Outbound) -> bool:
        sent = self.driver.send(message)
        self.setpoints += sent and isinstance(message, Setpoint)
        return sent


def _wait(condition: Callable[[], Any]) -> None:
    give_up = time.monotonic() + _TIMEOUT
    while not condition():
        if time.monotonic() > give_up:
            raise NoResultError("the broker stopped passing messages")
        time.sleep(0.001)


class Lockstep:
    """Moves the clock only when every message has arrived, so the machine's speed does not matter."""

    def __init__(self, controller: Controller, gateway: Gateway, link: _Counting, planner: Planner) -> None:
        self.controller, self.gateway, self.link, self.planner = controller, gateway, link, planner
        self._taken = 0

    def exchange(self, heartbeat: float) -> None:
        """Let the service hear the plant, plan if it wants to, and the plant hear the service."""
        gateway, controller = self.gateway, self.controller
        self._report(heartbeat)
        controller.tick()
        controller.run_cycle(self.planner)
        _wait(lambda: gateway.received + len(gateway.inbox) >= self.link.setpoints)
        gateway.obey()
        gateway.plant.draw_noise()
        self._report(heartbeat)
        # Left for the next tick, these readings would seem to come from a clock that is slow.
        controller.take_in(gateway.plant.time)

    def _report(self, heartbeat: float) -> None:
        gateway = self.gateway
        gateway.report(heartbeat)
        _wait(lambda: self._taken + len(self.controller.intake.inbox) >= gateway.published)
        self._taken = gateway.published


def _demo_limit(controller: Controller, now: Instant, end: Instant) -> Limit | None:
    """A utility's limit in the middle of the rest of the run, low enough to change the plan."""
    plan, step = controller.plan, controller.site.control.step
    if plan is None:
        return None
    reach = min(end, plan.grid.end) - now
    start = floor_to(now, step, controller.site.zone) + step * math.ceil(reach / 2 / step)
    if start >= end:
        return None
    finish = start + step * max(min(2 * HOUR, reach / 4) // step, 1)
    planned = [
        s.power_kw for s, h in zip(plan.steps, plan.grid.hours_within(start, finish), strict=True) if h
    ]
    kw = next((kw for kw in (max(planned, default=0), plan.peak_kw) if kw >= _IDLE_KW), None)
    return None if kw is None else Limit("demo", start, finish, float(f"{_LIMIT_SHARE * kw:.3g}"))


def run_demo(
    site: Site,
    history: History,
    planner: Planner,
    span: tuple[Instant, Instant],
    speed: float,
    show: Callable[[Progress], None],
    plant: Plant | None = None,
    status_view: StatusView | None = None,
) -> DemoResult:
    """`site` must point at a running broker. `speed` is simulated seconds per real one."""
    start, end = span
    control = site.control
    plant = plant or Plant(site, start)
    status_view = status_view or StatusView()
    inbox = Inbox()
    shortest = math.gcd(int(control.step), int(control.every))
    tick = next(
        s for s in range(int(min(shortest, max(control.stale_after / 2, 1))), 0, -1) if shortest % s == 0
    )
    link = _Counting(make_drivers(site, lambda: plant.time, inbox.deliver)["mqtt"])
    slices: list[SimulationResult] = []
    limit = None
    alarms: dict[str, str] = {}
    with ExitStack() as stack:
        gateway = stack.enter_context(gateway_for(plant))
        link.start()
        stack.callback(link.stop)
        _wait(lambda: link.connected and gateway.subscribed.is_set())
        controller = Controller(site, history, inbox, {"mqtt": link}, lambda: plant.time)
        lockstep, began = Lockstep(controller, gateway, link, planner), time.monotonic()
        while (now := plant.time) < end:
            news = None
            is_time_for_limit = not limit and now >= start + (end - start) / 4
            if is_time_for_limit and (limit := _demo_limit(controller, now, end)):
                opens, closes = iso(limit.start, site.zone), iso(limit.end, site.zone)
                body = {"id": limit.id, "start": opens, "end": closes, "limit_kw": limit.limit_kw}
                gateway.publish("ldc/limit", body)
                news = (
                    f"the utility asks for at most {limit.limit_kw:g} kW, {opens[11:16]} to {closes[11:16]}"
                )
            lockstep.exchange(heartbeat=tick)
            for key, alarm in controller.alarms.open.items():
                alarms.setdefault(key, alarm.message)
            slices += plant.advance(min((now - start) // tick * tick + start + tick, plant.next_news(), end))
            done = (plant.time - start) / (end - start)
            show(Progress(now, done, controller.cycles.count, float(slices[-1].meter.grid_kw[0]), news))
            status_view.serve_until(controller, began + (plant.time - start) / speed)
        controller.stop()
    # With a peak so far, a run would otherwise pay the whole period's price for each kW above it.
    billed = span if any(charge.peak_so_far is not None for charge in site.demand_charges) else None
    run = whole_run(plant.site, Trace.of(slices), [limit] if limit else [], plant.notices, billed)
    baseline = beside(replace(plant.site, spec=site.spec), run, planner, plant)
    return DemoResult(
        controller.cycles.count, gateway.received, run, baseline, limit, list(alarms.values()), controller
    )
