"""One site's closed loop. It owns no thread and no clock: its caller ticks it and does the planning."""

import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ehms.assets.meter.physics import METER
from ehms.control import conditions
from ehms.control.cycle import Cycle, Planner
from ehms.control.deviation import deviation
from ehms.control.dispatch.availability import Availability
from ehms.control.dispatch.dispatcher import Dispatcher
from ehms.control.dispatch.executor import Adopted, Commander
from ehms.control.inputs.estimator import Estimator
from ehms.control.inputs.forecaster import Forecaster
from ehms.control.inputs.inbox import Inbox
from ehms.control.inputs.intake import Intake
from ehms.control.inputs.summaries import Summaries, money_flows
from ehms.control.look_ahead import LookAhead
from ehms.control.operator.alarms import Alarms
from ehms.control.operator.overrides import Overrides
from ehms.control.triggers import SCHEDULE, SECOND_LOOK, START, Urgency
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.history.database import HistoryError
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.history.upkeep import prune
from ehms.planning.options import Options
from ehms.planning.plan import Explanation, Plan
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Outbound, Report
from ehms.series.clock import Instant, floor_to, iso
from ehms.series.forecast import QUARTER
from ehms.series.grid import TimeGrid
from ehms.site.site import Site

log = logging.getLogger(__name__)

# After a start, the plant has this long to report before its silence is an alarm.
_SETTLING = 10.0
_HEARTBEAT = 10.0
_CLOCK_JUMP = 30.0
_PRUNE_EVERY = 300.0
_MOST_REASONS = 10
_OVERTAKEN = "overtaken by the next step"


class Controller:
    def __init__(
        self,
        site: Site,
        history: History,
        inbox: Inbox,
        drivers: Mapping[str, Driver],
        now: Callable[[], Instant],
        elapsed: Callable[[], float] | None = None,
        spool: Path | None = None,
    ) -> None:
        """`elapsed` is a clock that never jumps. `spool` is where writes wait while the database fails."""
        self.site, self.inbox, self.drivers, self.now, self.elapsed = (
            site,
            inbox,
            drivers,
            now,
            elapsed or now,
        )
        self.started = self._woken = self._pruned = now()
        self._ticked = (self.started, self.elapsed())
        self.record = record = Recorder(history, now, spool)
        self.revision = history.add_site(site.to_record())
        saved = (history.load("checkpoint") or (0, {}))[1]
        self.estimator = Estimator(site, self.started, saved)
        self.summaries = Summaries(record, saved.get("summaries", {}))
        self.overrides = Overrides(site, record, saved.get("overrides", {}))
        self.alarms = Alarms(record)
        self.dispatcher = Dispatcher(site.control, record, self._send)
        self.forecaster = Forecaster(site, record, self.started)
        self.estimator.knowledge = self.forecaster.knowledge
        self.intake = Intake(
            record, self.estimator, self.dispatcher, self.overrides, self.alarms, self.forecaster
        )
        self.availability = Availability(self.estimator, self.dispatcher, self.overrides)
        self.commander = Commander(self.availability, self.request)
        self.cycles = self.failed_cycles = 0
        self.last: Cycle | None = None
        self.explanations: list[Explanation] = []
        self.faults: dict[str, str] = {}
        """Conditions that only the caller can see, by the key of their alarm."""
        self.status: dict[str, Any] = {}
        self._reasons = [START]
        self._slot = floor_to(self.started, site.control.every, site.zone)
        self._running: Cycle | None = None
        self._connected: set[str] = set()
        self._reported: dict[str, tuple[Instant, Any]] = {}
        if (last := history.last_planned_cycle()) and last.site_revision == self.revision:
            holds = Snapshot.from_json(last.snapshot).overrides
            self.commander.adopted = Adopted(last.id, Plan.model_validate(last.plan), holds)
            self.commander.fit_to_send = self._still_followed(self.commander.adopted, history)
        if not self.commander.fit_to_send:
            self.estimator.await_fresh_readings()

    @property
    def plan(self) -> Plan | None:
        """The latest plan, whether or not it is in force."""
        return self.commander.adopted.plan if self.commander.adopted else None

    @property
    def number(self) -> int:
        return self.commander.adopted.number if self.commander.adopted else 0

    def request(self, reason: str) -> None:
        """Ask for a fresh plan. Requests that pile up are served by one cycle."""
        if reason not in self._reasons and len(self._reasons) < _MOST_REASONS:
            self._reasons.append(reason)

    def tick(self) -> None:
        """Take in what has arrived, record it, and send what is due."""
        now, control = self.now(), self.site.control
        self._mind_the_clock(now)
        if (slot := floor_to(now, control.every, self.site.zone)) != self._slot:
            self._slot = slot
            self.request(SCHEDULE)
        self.take_in(now)
        for reason in self.availability.update(now):
            self._woken = now if reason == "signals are back" else self._woken
            self.request(reason)
        connected = {name for name, driver in self.drivers.items() if driver.connected}
        if connected - self._connected:
            self.dispatcher.repeat()
        self._connected = connected
        self._watch_for_deviation(now)
        self._act(now)
        if (
            not self.record.fault
            and abs(now - self._pruned) >= _PRUNE_EVERY
            and "clock" not in self.alarms.open
        ):
            self._pruned = now
            with suppress(HistoryError):  # the next write raises the alarm
                prune(self.record.history, now, self.site.spec.history.keep)

    def take_in(self, now: Instant) -> None:
        """Bring the states and the record up to now."""
        with self.record.transaction():
            for reason in self.intake.take(now, self.inbox):
                self.request(reason)
            if played := self.estimator.advance(now, self.dispatcher.in_force(now)):
                self.commander.guard.measure(played)
                derived = {**self.forecaster.derived(played), **money_flows(played)}
                ended = self.summaries.add(played.grid, {**self.estimator.measured, **derived})
                self.forecaster.remember(ended)
                self._tell_usage(ended)
            self.forecaster.tend(now)
            self.commander.tend_reserve(now)
            parts = {"summaries": self.summaries.checkpoint(), "overrides": self.overrides.checkpoint()}
            self.record.save("checkpoint", now, {**self.estimator.checkpoint(), **parts})

    def snapshot(self, urgency: Urgency = Urgency.HURRIED) -> Snapshot:
        """What a plan made now would start from."""
        now, control = self.estimator.time, self.site.control
        grid = TimeGrid.covering(now, control.step, control.horizon, self.site.zone)
        states = self.estimator.present(self.dispatcher.in_force(now, within=control.lateness))
        snapshot = replace(
            self.site.snapshot(
                grid,
                states,
                self.intake.utility.current(now),
                self.forecaster.knowledge,
                self.estimator.known(),
            ),
            previous=self.plan.setpoints_on(grid) if self.plan else {},
            overrides=self.availability.holds(grid.end),
            margin=control.margin,
        )
        return LookAhead(self.estimator).adding(snapshot, self.plan, urgency)

    def begin(self) -> Cycle | None:
        """Freeze the inputs of the next cycle, if one is wanted and none is running. Call it after a tick."""
        now = self.estimator.time
        if self._running or not self._reasons or (self.availability.missing and self._settling(now)):
            return None
        has_plan = self.plan is not None and self.plan.grid.index(now) is not None
        urgency = Urgency.of(self._reasons) if has_plan else Urgency.THOROUGH
        options = Options.of(self.site.control, urgency.value)
        blind = self.availability.blind or not self.commander.commands
        self._running = Cycle(
            now, self._reasons, self.site, self.snapshot(urgency), options, self.estimator.known(), blind
        )
        self._reasons = []
        self.forecaster.foresee(self._running.snapshot)
        return self._running

    def finish(self, cycle: Cycle, outcome: Plan | NoResultError) -> None:
        """Record a cycle's outcome, and only then act on it."""
        now, commander, plan = self.now(), self.commander, outcome if isinstance(outcome, Plan) else None
        self._mind_the_clock(now)
        commander.failure = None if plan else str(outcome)
        is_current, self._running, self.last = cycle is self._running, None, cycle
        self.cycles, self.failed_cycles = self.cycles + 1, self.failed_cycles + (plan is None)
        document = plan.to_json() if plan else None
        number = self.record.add_cycle(
            cycle.time, cycle.reasons, self.revision, cycle.snapshot.to_json(), asdict(cycle.options),
            document, commander.failure,
        )  # fmt: skip
        if plan is None or document is None:
            log.error("cycle %d gave no plan: %s", number, outcome)
        elif commander.desk and not commander.desk.knows_the_call(cycle.snapshot.states):
            self.request("reserve/call")
        elif not is_current or (commander.commands and plan.grid.index(now) != 0):
            # Its later steps hold only after its first, which the plant can no longer carry out.
            self.request(_OVERTAKEN)
            if _OVERTAKEN in cycle.reasons:
                commander.failure = "planning takes longer than a step; lower control.time_limit"
        else:
            commander.adopted = Adopted(number, plan, cycle.snapshot.overrides)
            commander.fit_to_send = not (cycle.blind or self.availability.blind)
            missed = {(shortfall.name, shortfall.rank) for shortfall in plan.shortfalls}
            self.explanations = [own for own in self.explanations if (own.name, own.rank) in missed]
            was_cut_short = (
                plan.seconds > cycle.options.time_budget
                and plan.outlook.open_gap > cycle.snapshot.terminal_targets.open_gap
            )
            if was_cut_short and cycle.options.time_budget < self.site.control.improve_for:
                self.request(SECOND_LOOK)
            self._send(Report("plan", {"id": number, "mode": self._mode, **document}))
            log.info(
                "plan %d (%s): %.2f %s, peak %.0f kW, in %.1f s",
                number, ", ".join(cycle.reasons), plan.cost, plan.currency, plan.peak_kw, plan.seconds,
                extra={"fields": {"plan": number, "cost": plan.cost, "seconds": plan.seconds}},
            )  # fmt: skip
        self._act(now)

    def run_cycle(self, planner: Planner) -> bool:
        """Plan on the caller's thread, if a cycle is wanted."""
        if cycle := self.begin():
            self.finish(cycle, cycle.solve(planner))
        return cycle is not None

    def stop(self) -> None:
        self._report("status", self.now(), {**self._status(self.now()), "state": "stopped"})
        self.record.flush(at_once=True)

    def _tell_usage(self, summaries: list[Any]) -> None:
        for asset, signal, start, _, mean, *_ in summaries if self.site.control.mode == "control" else ():
            if (asset, signal) == (METER, "power"):
                span = {"start": iso(start, self.site.zone), "end": iso(start + QUARTER, self.site.zone)}
                self._send(Report("ldc/usage", {**span, "power_kw": round(mean, 3)}))

    def _still_followed(self, adopted: Adopted, history: History) -> bool:
        """Whether this plan was in force when the service ended, and its setpoints have not expired since."""
        then, status = history.load("status") or (self.started, {})
        if not status.get("plan_in_force") or status["plan"] != adopted.number or then > self.started:
            return False
        grid = adopted.plan.grid
        index = grid.index(then)
        return index is not None and bool(self.started < grid.ends[index] + self.site.control.lateness)

    def _mind_the_clock(self, now: Instant) -> None:
        """After a jump the plan's steps do not mean the present. The plant keeps its setpoints meanwhile."""
        (then, elapsed), self._ticked = self._ticked, (now, self.elapsed())
        if abs(jump := now - then - (self._ticked[1] - elapsed)) > _CLOCK_JUMP:
            self.alarms.note(
                now, "clock", f"the system clock jumped by {jump / 60:+.0f} min; check its time source"
            )
            self.estimator.shift(jump)
            self.dispatcher.shift(jump)
            self.commander.fit_to_send, self._running = False, None
            self.request("the clock jumped")

    @property
    def _mode(self) -> str:
        return "control" if self.commander.commands else "shadow"

    def _settling(self, now: Instant) -> bool:
        return 0 <= now - self._woken < _SETTLING

    def _watch_for_deviation(self, now: Instant) -> None:
        plan, last, control = self.commander.in_force(now), self.last, self.site.control
        if plan is None or last is None or self._running or self._reasons or self.commander.guard.cuts:
            return
        # A fault that stays must not hog the solver.
        rested = now - last.time >= max(control.every / 5, control.lateness)
        spared = self.availability.troubles.keys() | self.overrides.out_of_service()
        known = {key: value for key, value in self.estimator.known().items() if key[0] not in spared}
        if rested and (found := deviation(self.site, plan, now, known, last.known)):
            self.request(found)

    def _act(self, now: Instant) -> None:
        commander, utility = self.commander, self.intake.utility
        commander.act(now, utility.current(now))
        plan, desk, is_planning = (
            commander.in_force(now),
            commander.desk,
            bool(self._reasons or self._running),
        )
        if desk and commander.commands:
            self._report("reserve/offers", now, desk.offers(now, plan))
            if desk.response and self._send(Report("reserve/response", desk.response)):
                desk.response = None
        if not is_planning or self._reasons == [
            SECOND_LOOK
        ]:  # the utility hears from the plan that knows its limit
            if self.site.control.mode == "control":
                utility.inform(now, self.number, plan, self._send)
            utility.forget_past(now)
        for answer in self.intake.answers():
            self._send(answer)
        if not (self._settling(now) and (self.availability.missing or not self.last)):
            self.alarms.update(now, self._conditions(now, is_planning))
        self._report("alarms", now, {"alarms": self.alarms.to_json(self.site.zone)})
        self.status = self._status(now)
        self._report("status", now, self.status)

    def _conditions(self, now: Instant, is_planning: bool) -> dict[str, str]:
        found = {f"file:{name}": fault for name, fault in self.intake.file_faults.items()}
        if self.record.fault:
            found["history"] = f"{self.record.fault}; control goes on, and the record will catch up"
        return {
            **found,
            **self.faults,
            **conditions.link_conditions(self.drivers),
            **conditions.plant_conditions(now, self.commander, is_planning),
            **conditions.plan_conditions(now, self.commander, self.explanations),
        }

    def _status(self, now: Instant) -> dict[str, Any]:
        troubles = {} if self.availability.blind else self.availability.troubles
        return {
            "state": "running",
            "site": self.site.name,
            "mode": self._mode,
            "ladder": str(self.commander.fallback_level(now)),
            "plan": self.number or None,
            "plan_in_force": self.commander.in_force(now) is not None,
            "held": {name: trouble.cause for name, trouble in troubles.items()},
            "shed": list(self.commander.guard.cuts),
            "overrides": self.overrides.to_json(),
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
                self.record.save("status", now, body)

    def _send(self, message: Outbound) -> bool:
        return sum(driver.send(message) for driver in self.drivers.values()) > 0
