"""Commits reserve offers as their time comes, and serves a call without waiting for a plan."""

from typing import Any

import numpy as np

from ehms.control.inputs.estimator import Estimator
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant, iso
from ehms.tariff.reserve.physics import Call, Reserve


class ReserveDesk:
    def __init__(self, reserve: Reserve, estimator: Estimator) -> None:
        self.reserve, self.estimator = reserve, estimator
        self._served: Call | None = None
        self._changes: Values = {}
        self._stale_plan: int | None = None
        """The plan that was in force when the call came, and so knows nothing of it."""
        self.response: dict[str, Any] | None = None

    def settle(self, plan: Plan | None) -> None:
        state = self.reserve.state(self.estimator.snapshot())
        if state.closed_until is None or self.estimator.time + self.reserve.commit >= state.closed_until:
            offers = (
                np.array([step.setpoints[self.reserve.name]["offer"] for step in plan.steps])
                if plan
                else None
            )
            settled = self.reserve.settled(state, self.estimator.time, plan.grid if plan else None, offers)
            self.estimator.put(self.reserve.name, settled)

    def serve(self, number: int, plan: Plan | None) -> bool:
        """Whether the call has changed. If so, assets are turned down in the site's order until it is met."""
        snapshot, now = self.estimator.snapshot(), self.estimator.time
        state = self.reserve.state(snapshot)
        call, before = state.call, self._served
        if call == before:
            return False
        self._changes, self._stale_plan, shed = {}, number, 0.0
        if plan and (index := plan.grid.index(now)) is not None:
            step = plan.steps[index]
            for name, provider in self.reserve.providers.items():
                wanted, until = (max(call.kw - shed, 0), call.end) if call else (0.0, now)
                told = step.setpoints[name]
                values, kw, own = provider.turned_down(snapshot, told, wanted, until)
                self._changes[name], shed = {key: v for key, v in values.items() if v != told[key]}, shed + kw
                self.estimator.put(name, own)
            if call and call.cap_kw is None:
                # The margin keeps the meter's noise from showing as a shortfall.
                cut = call.kw * (1 - self.estimator.site.control.margin)
                call = call.model_copy(update={"cap_kw": step.power_kw - cut})
                self.estimator.put(self.reserve.name, state.model_copy(update={"call": call}))
        self._served = call
        if call:
            self.response = {"id": call.id, "kw": call.kw, "turned_down_kw": round(shed, 3)}
        return True

    def amendments(self, number: int) -> Values:
        return self._changes if number == self._stale_plan else {}

    def knows_the_call(self, states: dict[str, Any]) -> bool:
        """Whether a plan from these states may replace the setpoints that serve the call."""
        return self._served is None or states.get(self.reserve.name, {}).get(
            "call"
        ) == self._served.model_dump(mode="json")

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
