"""The life of a cycle: it is triggered, begins from a snapshot, is recorded, and is adopted or discarded."""

import logging
from dataclasses import asdict, replace
from typing import Any

from ehms.control.cycle import Cycle
from ehms.control.deviation import DeviationWatch
from ehms.control.dispatch.executor import PlanExecutor
from ehms.control.dispatch.fallback import Adopted
from ehms.control.inputs.intake import Intake
from ehms.control.snapshot import take_snapshot
from ehms.control.timetable import next_cycle
from ehms.control.triggers import Reason, Triggers, Urgency
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.history.recorder import Recorder
from ehms.planning.options import Options
from ehms.planning.plan import Explanation, Plan
from ehms.planning.worker import PlanInterruptedError
from ehms.series.clock import Instant

log = logging.getLogger(__name__)

# Seconds from each failure in a row to the next attempt. The last one repeats.
_BACK_OFF = (0.0, 2.0, 5.0, 10.0, 20.0, 40.0, 60.0)


class Cycles:
    def __init__(self, record: Recorder, triggers: Triggers, intake: Intake, executor: PlanExecutor) -> None:
        self.site, self.record, self.triggers = intake.site, record, triggers
        self.intake, self.executor = intake, executor
        self.count = self.failed = 0
        self.last: Cycle | None = None
        self.explanations: list[Explanation] = []
        """Of the latest plan's shortfalls. The caller finds them, since that takes long."""
        self._revision = record.history.add_site(self.site.to_record())
        self._running: Cycle | None = None
        self._watch = DeviationWatch(intake.estimator)
        self._last_begun: Instant = 0.0
        self._unserved: Cycle | None = None
        """A cycle that failed or was interrupted. The next one takes over its reasons."""
        self._retry_at: Instant = 0.0
        self._failures_in_a_row = 0
        self._must_hurry = self._owes_second_look = False

    @property
    def is_planning(self) -> bool:
        """Whether a plan is about to come. That cannot be said while the cycle backs off from failures."""
        is_retrying = self._unserved and self._failures_in_a_row <= 1
        return bool(self.triggers.reasons or self._running or is_retrying)

    def should_interrupt(self, cycle: Cycle) -> bool:
        """A hurried cycle is left to end, so that a stream of urgent reasons cannot starve planning."""
        return cycle is not self._running or (
            cycle.urgency is not Urgency.HURRIED and self.triggers.is_urgent
        )

    def resume(self, now: Instant) -> None:
        """Take up the last recorded plan if the site file is the same. Send it if it is still in force."""
        last = self.record.history.last_planned_cycle()
        if last and last.site_revision == self._revision:
            snapshot = Snapshot.from_json(last.snapshot)
            adopted = Adopted(last.id, Plan.model_validate(last.plan), snapshot.overrides, snapshot.limits)
            self.executor.fallback.plan_adopted(now, adopted, may_send=self._still_followed(now, adopted))
        self._last_begun = now
        self.triggers.add(Reason.START)

    def _still_followed(self, now: Instant, adopted: Adopted) -> bool:
        """Whether this plan was in force when the service ended, and its setpoints have not expired since."""
        then, status = self.record.history.load("status") or (now, {})
        if not status.get("plan_in_force") or status["plan"] != adopted.number or then > now:
            return False
        grid = adopted.plan.grid
        index = grid.index(then)
        return index is not None and bool(now < grid.ends[index] + self.site.control.lateness)

    def boundary_passed(self, now: Instant) -> None:
        """After a stall the scheduler may fire late, when another cycle has already served the boundary."""
        if next_cycle(self.site, self._last_begun) <= now:
            self.triggers.add(Reason.SCHEDULE)

    def clock_jumped(self) -> None:
        """The running cycle plans for the wrong time, so its plan will be discarded."""
        self._running = None
        self.triggers.add(Reason.CLOCK_JUMPED)

    def watch_for_deviation(self, now: Instant) -> None:
        plan, control = self.executor.fallback.plan_in_force(now), self.site.control
        if plan is None or self.last is None:
            return
        exempt = self.executor.availability.troubles.keys() | self.intake.overrides.out_of_service()
        found = self._watch.deviation(now, plan, self.last.known, exempt)
        if self.is_planning:
            return
        # A deviation that lasts must not keep the solver busy all the time.
        if self.executor.guard.cuts or now - self.last.time < max(control.every / 5, control.lateness):
            found = None
        if found := found or self._watch.early_switch(now, plan, exempt):
            self.triggers.add(Reason.DEVIATION, found)

    def snapshot(self, urgency: Urgency) -> Snapshot:
        estimator, executor = self.intake.estimator, self.executor
        just_sent = executor.dispatcher.in_force(estimator.time, within=self.site.control.lateness)
        limits, holds = self.intake.utility.current(estimator.time), executor.availability.holds
        return take_snapshot(estimator, just_sent, limits, holds, executor.fallback.plan, urgency)

    def begin(self) -> Cycle | None:
        estimator, availability = self.intake.estimator, self.executor.availability
        now, plan = estimator.time, self.executor.fallback.plan
        is_retry_due = self._unserved and now >= self._retry_at
        if self._running or not (self.triggers.reasons or is_retry_due):
            return None
        if availability.missing and availability.is_settling(now):
            return None
        if self._unserved:
            self.triggers.put_back(self._unserved.reasons, self._unserved.texts)
        reasons, texts = self.triggers.take()
        urgency = Urgency.of(reasons) if plan and plan.grid.index(now) is not None else Urgency.THOROUGH
        if self._must_hurry:
            urgency = Urgency.HURRIED
        self._unserved, self._must_hurry = None, False
        options = replace(Options.of(self.site.control, urgency.value), is_urgent=urgency is Urgency.HURRIED)
        snapshot = self.snapshot(urgency)
        blind = availability.blind or availability.in_shadow
        self._running = Cycle(
            now, reasons, texts, self.site, snapshot, options, estimator.known(), blind, urgency
        )
        self._last_begun = now
        self.intake.forecaster.foresee(snapshot)
        return self._running

    def finish(self, now: Instant, cycle: Cycle, outcome: Plan | NoResultError) -> dict[str, Any] | None:
        """Record the outcome, and only then act on it. Returns the plan as JSON if it was adopted."""
        fallback, reserve = self.executor.fallback, self.executor.reserve
        if isinstance(outcome, PlanInterruptedError):
            self._interrupted(cycle)
            return None
        is_current = cycle is self._running
        self._running, self.last = None, cycle
        self.count += 1
        if isinstance(outcome, NoResultError):
            self.failed += 1
            log.error("cycle %d gave no plan: %s", self._store(cycle, None, str(outcome)), outcome)
            fallback.planning_failed(str(outcome))
            self._retry_later(now, cycle)
            return None
        self._failures_in_a_row = 0
        document = outcome.to_json()
        number = self._store(cycle, document, None)
        # A plan's later steps hold only after its first, so it is of no use once that step is over.
        is_late = not self.executor.availability.in_shadow and outcome.grid.index(now) != 0
        if reserve and not reserve.knows_the_call(cycle.snapshot.states):
            self.triggers.add(Reason.RESERVE_CALL)
            fallback.plan_discarded()
        elif is_late or not is_current:
            self.triggers.add(Reason.OVERTAKEN)
            if Reason.OVERTAKEN in cycle.reasons:
                fallback.planning_failed("planning takes longer than a step; lower control.time_limit")
            else:
                fallback.plan_discarded()
        else:
            self._adopt(now, cycle, number, outcome)
            return document
        return None

    def _interrupted(self, cycle: Cycle) -> None:
        log.info("the cycle for %s gives way to urgent work", ", ".join(cycle.texts))
        self._running, self._unserved, self._must_hurry = None, cycle, True
        self._owes_second_look |= cycle.urgency is Urgency.THOROUGH

    def _retry_later(self, now: Instant, cycle: Cycle) -> None:
        """A new reason does not wait for the back-off."""
        self._unserved, self._must_hurry = cycle, cycle.urgency is Urgency.HURRIED
        wait = _BACK_OFF[min(self._failures_in_a_row, len(_BACK_OFF) - 1)]
        self._retry_at = now + wait if wait else cycle.time
        self._failures_in_a_row += 1

    def _store(self, cycle: Cycle, plan: dict[str, Any] | None, error: str | None) -> int:
        snapshot, options = cycle.snapshot.to_json(), asdict(cycle.options)
        return self.record.add_cycle(cycle.time, cycle.texts, self._revision, snapshot, options, plan, error)

    def _adopt(self, now: Instant, cycle: Cycle, number: int, plan: Plan) -> None:
        may_send = not (cycle.blind or self.executor.availability.blind)
        adopted = Adopted(number, plan, cycle.snapshot.overrides, cycle.snapshot.limits)
        self.executor.fallback.plan_adopted(now, adopted, may_send)
        self.intake.orders.follow(plan)
        shortfalls = {(shortfall.name, shortfall.rank) for shortfall in plan.shortfalls}
        self.explanations = [why for why in self.explanations if (why.name, why.rank) in shortfalls]
        budget = cycle.options.time_budget
        gap_widened = plan.outlook.open_gap > cycle.snapshot.terminal_targets.open_gap
        is_open = (gap_widened and plan.seconds > budget) or bool(plan.unproven_ranks)
        is_open |= plan.seconds > cycle.options.due
        was_cut_short = is_open and budget < self.site.control.improve_for
        if was_cut_short or self._owes_second_look:
            self.triggers.add(Reason.SEARCH_CUT_SHORT)
        self._owes_second_look = False
        log.info(
            "plan %d (%s): %.2f %s, peak %d kW, in %.1f s",
            number, ", ".join(cycle.texts), plan.cost, plan.currency, round(plan.peak_kw), plan.seconds,
            extra={"fields": {"plan": number, "cost": plan.cost, "seconds": plan.seconds}},
        )  # fmt: skip
