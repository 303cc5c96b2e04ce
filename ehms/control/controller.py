"""One site's closed loop. It owns no thread and no clock: its caller ticks it and does the planning."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

from ehms.control.alarms import Alarms
from ehms.control.deviation import deviation
from ehms.control.dispatch import Dispatcher
from ehms.control.driver import Driver
from ehms.control.estimator import Estimator, Key
from ehms.control.intake import Inbox, Intake
from ehms.control.messages import Outbound, Report
from ehms.control.readiness import obstacle
from ehms.control.reserve import ReserveDesk
from ehms.core.snapshot import Snapshot
from ehms.core.wish import Rank
from ehms.errors import NoResultError
from ehms.history.store import History
from ehms.planning.options import Options
from ehms.planning.plan import Plan
from ehms.series.clock import Instant, iso
from ehms.series.grid import Grid
from ehms.site.site import Site
from ehms.tariff.reserve.physics import RESERVE, Reserve

log = logging.getLogger(__name__)

Planner: TypeAlias = Callable[[Site, Snapshot, Options], Plan]

# After a start, the plant has this long to report before its silence is an alarm.
_SETTLING = 10.0
_HEARTBEAT = 10.0
_OVERTAKEN = "overtaken by the next step"


@dataclass(frozen=True, eq=False)
class Cycle:
    """The frozen inputs of one plan."""

    time: Instant
    reasons: list[str]
    site: Site
    snapshot: Snapshot
    options: Options
    known: Mapping[Key, float]
    blind: bool
    """Some state had to be assumed, so the plan must not be sent."""

    def solve(self, planner: Planner) -> Plan | NoResultError:
        try:
            return planner(self.site, self.snapshot, self.options)
        except NoResultError as error:
            return error


class Controller:
    def __init__(
        self,
        site: Site,
        history: History,
        inbox: Inbox,
        drivers: Mapping[str, Driver],
        now: Callable[[], Instant],
    ) -> None:
        self.site, self.history, self.inbox, self.drivers, self.now = site, history, inbox, drivers, now
        self.started = now()
        self.revision = history.add_site(site.to_record())
        saved = history.load("checkpoint")
        self.estimator = Estimator(site, self.started, saved[1] if saved else None)
        self.alarms = Alarms(history)
        self.dispatcher = Dispatcher(site.control, history, self._send)
        self.intake = Intake(site, history, self.estimator, self.dispatcher, self.alarms)

        reserve = site.assets.get(RESERVE)
        self.desk = ReserveDesk(reserve, self.estimator) if isinstance(reserve, Reserve) else None

        self.plan: Plan | None = None
        self._cleared: tuple[int, int | None] | None = None
        self._held_back: tuple[int, int | None] | None = None
        self.number = 0
        self.cycles = 0
        self._fit_to_send = False
        self._failure: str | None = None
        self._reasons = ["start"]
        self._running: Cycle | None = None
        self._last: Cycle | None = None
        self._blind = False
        self._reported: dict[str, tuple[Instant, Any]] = {}
        if (last := history.last_planned_cycle()) and last.site_revision == self.revision:
            self.plan, self.number = Plan.model_validate(last.plan), last.id
            self._fit_to_send = self._still_followed(self.plan)
        if not self._fit_to_send:
            self.estimator.await_fresh_readings()

    def request(self, reason: str) -> None:
        """Ask for a fresh plan. Requests that pile up are served by one cycle."""
        if reason not in self._reasons:
            self._reasons.append(reason)

    def tick(self) -> None:
        """Take in what has arrived, record it, and send what is due."""
        now = self.now()
        with self.history.transaction():
            for reason in self.intake.take(now, self.inbox.drain()):
                self.request(reason)
            self.estimator.advance(now, self.dispatcher.in_force(now))
            self._tend_reserve(now)
            self.history.save("checkpoint", now, self.estimator.checkpoint())
        was_blind, self._blind = self._blind, bool(self.estimator.missing())
        if self._blind:
            self._fit_to_send = False
        elif was_blind:
            self.request("signals are back")
        self._watch_for_deviation(now)
        self._act(now)

    def begin(self) -> Cycle | None:
        """Freeze the inputs of the next cycle, if one is wanted and none is running. Call it after a tick."""
        now, control = self.estimator.time, self.site.control
        if self._running or not self._reasons or (self._blind and self._settling(now)):
            return None
        grid, known = (
            Grid.covering(now, control.step, control.horizon, self.site.zone),
            self.estimator.known(),
        )
        states = self.estimator.present(self.dispatcher.in_force(now, within=control.lateness))
        limits = [limit for limit in self.intake.utility.limits.values() if limit.end > now]
        snapshot = replace(
            self.site.snapshot(grid, states, limits, self.intake.prices, known),
            previous=self.plan.setpoints_on(grid) if self.plan else {},
            margin=control.margin,
        )
        self._running = Cycle(
            now,
            self._reasons,
            self.site,
            snapshot,
            Options.of(control, routine=self._reasons == ["schedule"]),
            known,
            self._blind,
        )
        self._reasons = []
        return self._running

    def finish(self, cycle: Cycle, outcome: Plan | NoResultError) -> None:
        """Record a cycle's outcome, and only then act on it."""
        now, plan = self.now(), outcome if isinstance(outcome, Plan) else None
        self._running, self._last, self._failure = None, cycle, None if plan else str(outcome)
        self.cycles += 1
        document = plan.to_json() if plan else None
        number = self.history.add_cycle(
            cycle.time, cycle.reasons, self.revision, cycle.snapshot.to_json(), asdict(cycle.options),
            document, self._failure,
        )  # fmt: skip
        if plan is None or document is None:
            log.error("cycle %d gave no plan: %s", number, outcome)
        elif self.desk and not self.desk.knows_the_call(cycle.snapshot.states):
            self.request("reserve/call")
        elif self._commands and plan.grid.index(now) != 0:
            # Its later steps hold only after its first, which the plant can no longer carry out.
            self.request(_OVERTAKEN)
            if _OVERTAKEN in cycle.reasons:
                self._failure = "planning takes longer than a step; lower control.time_limit"
        else:
            self.plan, self.number, self._fit_to_send = plan, number, not (cycle.blind or self._blind)
            self._send(Report("plan", {"id": number, "mode": self.site.control.mode, **document}))
            log.info(
                "plan %d (%s): %.2f %s, peak %.0f kW, in %.1f s",
                number, ", ".join(cycle.reasons), plan.cost, plan.currency, plan.peak_kw, plan.seconds,
            )  # fmt: skip
        self._act(now)

    def run_cycle(self, planner: Planner) -> bool:
        """Plan on the caller's thread, if a cycle is wanted."""
        if cycle := self.begin():
            self.finish(cycle, cycle.solve(planner))
        return cycle is not None

    def stop(self) -> None:
        self._report("status", self.now(), {**self._status(self.now()), "state": "stopped"})

    def _still_followed(self, plan: Plan) -> bool:
        """Whether this plan was in force when the service ended, and its setpoints have not expired since."""
        then, status = self.history.load("status") or (self.started, {})
        if not status.get("plan_in_force") or status["plan"] != self.number:
            return False
        index = plan.grid.index(then)
        return index is not None and bool(self.started < plan.grid.ends[index] + self.site.control.lateness)

    @property
    def _commands(self) -> bool:
        return self.site.control.mode == "control"

    def _settling(self, now: Instant) -> bool:
        return 0 <= now - self.started < _SETTLING

    def _in_force(self, now: Instant) -> Plan | None:
        covers_now = self.plan is not None and self.plan.grid.index(now) is not None
        return self.plan if self._commands and covers_now and self._fit_to_send else None

    def _watch_for_deviation(self, now: Instant) -> None:
        plan, last = self._in_force(now), self._last
        if plan is None or last is None or self._running or self._reasons:
            return
        # A fault that stays must not hog the solver.
        rested = now - last.time >= max(self.site.control.every / 5, self.site.control.lateness)
        if rested and (found := deviation(self.site, plan, now, self.estimator.known(), last.known)):
            self.request(found)

    def _tend_reserve(self, now: Instant) -> None:
        if self.desk:
            self.desk.settle(self._in_force(now))
            if self.desk.serve(self.number, self._in_force(now)):
                self.request("reserve/call")

    def _ready_for_step(self, now: Instant, plan: Plan) -> bool:
        step = (self.number, index := plan.grid.index(now))
        if index and step != self._cleared and (found := obstacle(self.estimator, plan, index)):
            if step != self._held_back:
                self.request(found)
            self._held_back = step
            return False
        self._cleared = step
        return True

    def _act(self, now: Instant) -> None:
        plan, utility = self._in_force(now), self.intake.utility
        if plan and self._ready_for_step(now, plan):
            self.dispatcher.dispatch(
                now, self.number, plan, self.desk.amendments(self.number) if self.desk else {}
            )
        if self.desk and self._commands:
            self._report("reserve/offers", now, self.desk.offers(now, plan))
            if self.desk.response and self._send(Report("reserve/response", self.desk.response)):
                self.desk.response = None
        if not self._reasons and not self._running:  # the utility hears from the plan that knows its limit
            if self._commands:
                utility.inform(now, self.number, plan, self._send)
            utility.forget_past(now)
        if not self._settling(now) or self._last:
            self.alarms.update(now, self._conditions(now))
        self._report("alarms", now, {"alarms": self.alarms.to_json(self.site.zone)})
        self._report("status", now, self._status(now))

    def _conditions(self, now: Instant) -> dict[str, str]:
        found = {f"file:{name}": fault for name, fault in self.intake.file_faults.items()}
        for name, driver in self.drivers.items():
            if not driver.connected:
                found[f"driver:{name}"] = f"no connection to {driver.peer}"
        for key in self.estimator.missing():
            found[f"signal:{'/'.join(key)}"] = (
                f"no reading of {'/'.join(key)}; no setpoints are sent without it"
            )
        for asset, reason in self.dispatcher.refusals.items():
            found[f"refused:{asset}"] = f"{asset} refuses its setpoint: {reason}"
        if self._failure:
            fallback = (
                f"plan {self.number} goes on" if self._in_force(now) else "the plant is under local control"
            )
            found["planning"] = f"no fresh plan: {self._failure}; {fallback}"
        if self.plan and (index := self.plan.grid.index(now)) is not None:
            for name in self.plan.steps[index].filled:
                found[f"filled:{name}"] = f"{name} is not known for the present; a stand-in is used"
            for shortfall in reversed(self.plan.shortfalls):
                if shortfall.rank != Rank.OUTLOOK:
                    found[f"shortfall:{shortfall.name}:{shortfall.rank}"] = str(shortfall)
        return found

    def _status(self, now: Instant) -> dict[str, Any]:
        return {
            "state": "running",
            "site": self.site.name,
            "mode": self.site.control.mode,
            "plan": self.number or None,
            "plan_in_force": self._in_force(now) is not None,
            "drivers": {name: {"peer": d.peer, "connected": d.connected} for name, d in self.drivers.items()},
            "alarms": len(self.alarms.open),
        }

    def _report(self, subject: Any, now: Instant, body: dict[str, Any]) -> None:
        """Publish what has changed. The status is also stored, and stored again as a sign of life."""
        then, before = self._reported.get(subject, (now, None))
        if body != before:
            self._send(Report(subject, {**body, "time": iso(now, self.site.zone)}))
        if body != before or not 0 <= now - then < _HEARTBEAT:
            self._reported[subject] = (now, body)
            if subject == "status":
                self.history.save("status", now, body)

    def _send(self, message: Outbound) -> bool:
        return sum(driver.send(message) for driver in self.drivers.values()) > 0
