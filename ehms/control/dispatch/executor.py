"""Chooses the setpoints that hold now: the plan's, as the reserve and the guard amend them, or safe ones."""

import math
from collections.abc import Mapping
from typing import Any

from ehms.control.dispatch.amendments import PlanAmendments
from ehms.control.dispatch.availability import Availability
from ehms.control.dispatch.fallback import Adopted, Fallback
from ehms.control.dispatch.guard.guard import Guard
from ehms.control.dispatch.reserve import ReserveProvision
from ehms.control.dispatch.rounding import Rounding
from ehms.control.dispatch.trial import obstacle, safe_state
from ehms.control.triggers import Reason
from ehms.domain.limit import Limit
from ehms.planning.plan import Plan, Values
from ehms.plugin.capabilities import TimesItsRuns
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid


class PlanExecutor:
    def __init__(self, availability: Availability, saved_caps: Mapping[str, Any]) -> None:
        self.availability, self.triggers = availability, availability.triggers
        self.site, self.estimator = availability.site, availability.estimator
        self.dispatcher = availability.dispatcher
        self.fallback = Fallback(availability)
        self.guard = Guard(self.estimator, saved_caps)
        self.amendments = PlanAmendments(availability, self.guard)
        self.reserve = ReserveProvision(self.site.reserve, self.estimator) if self.site.reserve else None
        self.rounding = Rounding(self.estimator)
        self._step_setpoints: Values = {}
        """Those of the step that was last sent, after the deadband."""
        self._begun_step: tuple[int, int] | None = None
        """The plan's number and the index of the step that was last sent."""
        self._asked_in_step: dict[Reason, tuple[int, int]] = {}
        self._safe: tuple[Instant, Plan | None] | None = None
        """The safe state, and the end of the step that it was chosen for."""

    def tend_reserve(self, now: Instant) -> None:
        if self.reserve:
            plan = self.fallback.plan_in_force(now)
            self.reserve.settle(plan)
            if self.reserve.serve(self.fallback.number, plan):
                self.triggers.add(Reason.RESERVE_CALL)

    def act(self, now: Instant, limits: list[Limit]) -> None:
        fallback = self.fallback
        if self.availability.in_shadow or self.availability.blind:
            fallback.handed_back()
        in_shadow, out_of_service = self.availability.in_shadow, self.availability.overrides.out_of_service()
        self.dispatcher.withdraw(now, self.site.assets.keys() if in_shadow else out_of_service)
        if fallback.adopted and fallback.plan_in_force(now):
            fallback.step_followed(now)
            self._safe = None
            self._follow(now, fallback.adopted, limits)
            return
        fallback.no_step_left()
        if (until := fallback.safe_until) is not None:
            if self._owes_a_run(max(now, until)):
                until = math.inf  # the PLC's own control knows nothing of a minimum run that ehms has begun
            if now < until and self._bring_to_rest(now, until, limits):
                return
            fallback.handed_back()
        self._safe = None
        self.guard.stand_down()

    def _owes_a_run(self, moment: Instant) -> bool:
        snapshot, sent = self.estimator.snapshot(), self.dispatcher.last_sent()
        return any(
            sent.get(name, {}).get("on")
            and machine.is_on(snapshot)
            and machine.cut_short_at(snapshot, moment)
            for name, machine in self.site.having(TimesItsRuns).items()
        )

    def _follow(self, now: Instant, adopted: Adopted, limits: list[Limit]) -> None:
        plan, index = adopted.plan, adopted.plan.grid.index(now) or 0
        planned, end = plan.steps[index].setpoints, float(plan.grid.ends[index])
        step = (adopted.number, index)
        if index and step != self._begun_step and (found := obstacle(self.estimator, planned, end)):
            self._ask_once(step, Reason.START_BLOCKED, found)
            return
        in_force = self.dispatcher.in_force(now)
        if step != self._begun_step:
            is_called = self.reserve is not None and self.reserve.is_called
            changing = planned.keys() if is_called else {*self.guard.cuts, *self.guard.balancer.changes}
            self._step_setpoints = self.rounding.with_deadband(planned, in_force, end, limits, changing)
        self._begun_step = step
        withheld = self.availability.withheld(now, adopted.holds)
        called = self.reserve.amendments(adopted.number) if self.reserve else {}
        unamended = planned if called else self._step_setpoints
        served = {asset: {**values, **called.get(asset, {})} for asset, values in unamended.items()}
        changes = self.amendments.changes(now, plan, served, withheld, end)
        served, withheld = {**served, **changes}, withheld - changes.keys()
        if not self.fallback.failure:
            withheld |= self.amendments.premature_starts(now, adopted, served, limits)
            if running := self.amendments.premature_stops(now, plan, served, end):
                detail = f"{', '.join(sorted(running))} started under local control"
                self._ask_once(step, Reason.DEVIATION, detail)
            withheld |= running
        self._send(now, plan, index, served, withheld, limits, index)

    def _ask_once(self, step: tuple[int, int], reason: Reason, detail: str) -> None:
        """Ask for a fresh plan, unless this reason has done so in this step of this plan."""
        if self._asked_in_step.get(reason) != step:
            self._asked_in_step[reason] = step
            self.triggers.add(reason, detail)

    def _send(
        self,
        now: Instant,
        plan: Plan,
        index: int,
        served: Values,
        withheld: set[str],
        limits: list[Limit],
        label: int | str,
    ) -> None:
        """Send a step's setpoints, as the guard amends them. The `label` goes into their ids."""
        start, end = plan.grid.edges[index : index + 2].tolist()
        exempt, in_force = withheld | self.availability.held(end), self.dispatcher.in_force(now)
        served = self.amendments.within_ramps(plan, served, in_force, end)
        amended = {**served, **self.guard.amend(now, plan, served, in_force, limits, exempt)}
        if self.guard.wants_plan:
            self.triggers.add(Reason.GUARD_ACTED)
        rounded = self.rounding.rounded(amended, end)
        setpoints = {asset: values for asset, values in rounded.items() if asset not in withheld}
        changed = {asset for asset, values in plan.steps[index].setpoints.items() if amended[asset] != values}
        self.dispatcher.dispatch(now, self.fallback.number, label, (start, end), setpoints, changed)

    def _bring_to_rest(self, now: Instant, until: Instant, limits: list[Limit]) -> bool:
        """Send the safe state for the present step. False if no safe state is left that keeps the rules."""
        step = self.site.control.step
        end = min(TimeGrid.covering(now, step, step, self.site.zone).end, until)
        if self._safe is None or self._safe[0] != end:
            self._safe = end, safe_state(self.estimator, self.dispatcher.last_sent(), end)
        if (safe := self._safe[1]) is None:
            return False
        withheld = self.availability.withheld(now, self.availability.holds(end))
        self._send(now, safe, 0, safe.steps[0].setpoints, withheld, limits, f"safe{end:.0f}")
        return True
