"""Commits reserve offers as their time comes, and serves a call without waiting for a plan."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ehms.control.inputs.estimator import Estimator
from ehms.planning.plan import Plan, Values
from ehms.plugin.messages import Outbound, Report
from ehms.series.clock import Instant, iso
from ehms.tariff.reserve.physics import Call, Reserve


class ReserveProvision:
    def __init__(self, reserve: Reserve, estimator: Estimator) -> None:
        self.reserve, self.estimator = reserve, estimator
        self._served: Call | None = None
        self._changes: Values = {}
        self._stale_plan: int | None = None
        """The plan that was in force when the call came, and so knows nothing of it."""
        self._response: dict[str, Any] | None = None

    @property
    def is_called(self) -> bool:
        return self._served is not None

    def settle(self, plan: Plan | None) -> None:
        """Commit the plan's offers for the blocks whose deadline has come."""
        reserve = self.reserve
        closed_until = reserve.state(self.estimator.snapshot()).closed_until
        if closed_until is None or self.estimator.time + reserve.commit >= closed_until:
            offers = (
                np.array([step.setpoints[reserve.name]["offer"] for step in plan.steps]) if plan else None
            )
            self.estimator.commit_offers(reserve, plan.grid if plan else None, offers)

    def serve(self, number: int, plan: Plan | None) -> bool:
        """Whether the call has changed. If so, assets are turned down in the site's order until it is met."""
        now, call = self.estimator.time, self.reserve.state(self.estimator.snapshot()).call
        if call == self._served:
            return False
        self._changes, self._stale_plan = {}, number
        shed_kw = 0.0
        if plan and (index := plan.grid.index(now)) is not None:
            step = plan.steps[index]
            for name, provider in self.reserve.providers.items():
                wanted_kw, until = (max(call.kw - shed_kw, 0), call.end) if call else (0.0, now)
                planned = step.setpoints[name]
                values, kw = self.estimator.turn_down(provider, planned, wanted_kw, until)
                self._changes[name] = {key: value for key, value in values.items() if value != planned[key]}
                shed_kw += kw
            if call and call.cap_kw is None:
                # The margin keeps the meter's noise from showing as a shortfall.
                cut_kw = call.kw * (1 - self.estimator.site.control.margin)
                call = self.estimator.cap_call(self.reserve, call, step.power_kw - cut_kw)
        self._served = call
        if call:
            self._response = {"id": call.id, "kw": call.kw, "turned_down_kw": round(shed_kw, 3)}
        return True

    def respond(self, send: Callable[[Outbound], bool]) -> None:
        """Answer the latest call, unless that has been done."""
        if self._response and send(Report("reserve/response", self._response)):
            self._response = None

    def amendments(self, number: int) -> Values:
        return self._changes if number == self._stale_plan else {}

    def knows_the_call(self, states: dict[str, Any]) -> bool:
        """Whether a plan from these states may replace the setpoints that serve the call."""
        planned_with = states.get(self.reserve.name, {}).get("call")
        return self._served is None or planned_with == self._served.model_dump(mode="json")

    def offers(self, now: Instant, plan: Plan | None) -> dict[str, Any]:
        reserve = self.reserve
        state, blocks = reserve.state(self.estimator.snapshot()), {}
        for start, step in zip(plan.grid.starts, plan.steps, strict=True) if plan else ():
            if (
                start >= (state.closed_until or now)
                and (start - (state.closed_until or 0)) % reserve.block == 0
            ):
                blocks[float(start)] = (step.setpoints[reserve.name]["offer"], False)
        blocks.update({float(start): (kw, True) for start, kw in state.committed.items()})
        return {
            "blocks": [
                {
                    "start": iso(start, reserve.zone),
                    "end": iso(start + reserve.block, reserve.zone),
                    "kw": kw,
                    "committed": firm,
                }
                for start, (kw, firm) in sorted(blocks.items())
            ]
        }
