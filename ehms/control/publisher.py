"""Everything that the controller sends other than setpoints: plans, answers, alarms and its status."""

from collections.abc import Mapping
from typing import Any

from ehms.control import conditions
from ehms.control.dispatch.executor import PlanExecutor
from ehms.control.dispatch.fallback import FallbackLevel
from ehms.control.inputs.intake import Intake
from ehms.control.inputs.metering import ESTIMATED, POWER
from ehms.control.inputs.price_warning import price_conditions
from ehms.control.lifecycle import Cycles
from ehms.control.links import broadcast
from ehms.control.triggers import Reason
from ehms.plugin.driver import Driver
from ehms.plugin.messages import Outbound, Report
from ehms.series.clock import Instant, iso
from ehms.series.forecast import QUARTER

# Seconds. An unchanged status is stored again this often, so that `ehms status` sees a sign of life.
_HEARTBEAT = 10.0


class Publisher:
    def __init__(
        self, drivers: Mapping[str, Driver], intake: Intake, executor: PlanExecutor, cycles: Cycles
    ) -> None:
        self.site, self.record, self.drivers = intake.site, intake.record, drivers
        self.intake, self.executor, self.cycles = intake, executor, cycles
        self.faults: dict[str, str] = {}
        """Conditions that only the controller's caller can see, by the key of their alarm."""
        self.status: dict[str, Any] = {}
        self._reported: dict[str, tuple[Instant, Any]] = {}

    def publish(self, now: Instant) -> None:
        """Send whatever has changed."""
        alarms, availability = self.intake.alarms, self.executor.availability
        self._inform_utility(now)
        for answer in self.intake.answers():
            self._send(answer)
        self.intake.orders.answer(now, self.executor.fallback.plan, self.cycles.is_planning, self._send)
        if not (availability.is_settling(now) and (availability.missing or not self.cycles.last)):
            alarms.update(now, self._conditions(now))
        self._report("alarms", now, {"alarms": alarms.to_json(self.site.zone)})
        self.status = self._status(now)
        self._report("status", now, self.status)

    def publish_plan(self, document: dict[str, Any]) -> None:
        self._send(Report("plan", {"id": self.executor.fallback.number, "mode": self._mode, **document}))

    def publish_usage(self, summaries: list[Any]) -> None:
        """Tell the utility the meter's mean in each past quarter-hour, and how much of it was seen."""
        estimated = {row[2]: row[3] for row in summaries if tuple(row[:2]) == ESTIMATED}
        for asset, signal, start, known, mean, *_ in summaries if self.site.control.mode == "control" else ():
            if (asset, signal) == POWER:
                span = {"start": iso(start, self.site.zone), "end": iso(start + QUARTER, self.site.zone)}
                seen = round(known - estimated.get(start, 0))
                self._send(Report("ldc/usage", {**span, "power_kw": round(mean, 3), "seen_seconds": seen}))

    def publish_stop(self, now: Instant) -> None:
        self._report("status", now, {**self._status(now), "state": "stopped"})

    def _inform_utility(self, now: Instant) -> None:
        fallback, reserve, utility = self.executor.fallback, self.executor.reserve, self.intake.utility
        plan = fallback.plan_in_force(now)
        if reserve and not self.executor.availability.in_shadow:
            self._report("reserve/offers", now, reserve.offers(now, plan))
            reserve.respond(self._send)
        # A limit is answered from the plan that knows it, but need not wait for that plan to be improved.
        if not self.cycles.is_planning or self.cycles.triggers.reasons == {Reason.SEARCH_CUT_SHORT}:
            if self.site.control.mode == "control":
                utility.inform(now, fallback.number, plan, self._send)
            utility.forget_past(now)

    @property
    def _mode(self) -> str:
        return "shadow" if self.executor.availability.in_shadow else "control"

    def _conditions(self, now: Instant) -> dict[str, str]:
        found = {f"file:{name}": fault for name, fault in self.intake.file_faults.items()}
        if faults := self.intake.orders.faults:
            found["file:orders"] = ". ".join(faults.values())
        if self.record.fault:
            found["history"] = f"{self.record.fault}; control goes on, and the record will catch up"
        plant = conditions.plant_conditions(now, self.executor, self.cycles.is_planning)
        if self.intake.metering.is_starting(now) and not self.executor.fallback.failure:
            plant.pop(f"signal:{'/'.join(POWER)}", None)
            plant.pop(f"ladder:{FallbackLevel.HANDED_BACK}", None)
        return {
            **found,
            **self.faults,
            **price_conditions(now, self.intake.forecaster),
            **conditions.link_conditions(self.drivers),
            **plant,
            **conditions.plan_conditions(now, self.executor.fallback.plan, self.cycles.explanations),
        }

    def _status(self, now: Instant) -> dict[str, Any]:
        availability, fallback = self.executor.availability, self.executor.fallback
        troubles = {} if availability.blind else availability.troubles
        return {
            "state": "running",
            "site": self.site.name,
            "mode": self._mode,
            "ladder": str(fallback.level(now)),
            "plan": fallback.number or None,
            "plan_in_force": fallback.plan_in_force(now) is not None,
            "held": {name: trouble.cause for name, trouble in troubles.items()},
            "shed": list(self.executor.guard.cuts),
            "overrides": self.intake.overrides.to_json(),
            "drivers": {name: {"peer": d.peer, "connected": d.connected} for name, d in self.drivers.items()},
            "alarms": len(self.intake.alarms.open),
        }

    def _report(self, subject: Any, now: Instant, body: dict[str, Any]) -> None:
        """Send a report if it has changed. The status is also stored."""
        then, before = self._reported.get(subject, (now, None))
        if body != before:
            self._send(Report(subject, {**body, "time": iso(now, self.site.zone)}))
        if body != before or not 0 <= now - then < _HEARTBEAT:
            self._reported[subject] = (now, body)
            if subject == "status":
                kw = self.intake.estimator.known().get(POWER)  # it changes too often to be published
                self.record.save("status", now, {**body, "power_kw": kw})

    def _send(self, message: Outbound) -> bool:
        return broadcast(self.drivers, message)
