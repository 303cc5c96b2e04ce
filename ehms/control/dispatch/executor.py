"""Decides what the plant is sent: a rung of the ladder from a fresh plan down to the PLC's own control."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from ehms.control.dispatch.availability import Availability
from ehms.control.dispatch.guard import Guard
from ehms.control.dispatch.reserve import ReserveDesk
from ehms.control.dispatch.trial import obstacle, safe_state
from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.planning.plan import Plan, Values
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid


class FallbackLevel(StrEnum):
    SHADOW = "shadow"
    FRESH = "fresh_plan"
    LAST_GOOD = "last_good_plan"
    SAFE = "safe_state"
    HANDED_BACK = "handed_back"


@dataclass(frozen=True, eq=False)
class Adopted:
    number: int
    plan: Plan
    holds: tuple[Override, ...]


class Commander:
    def __init__(self, availability: Availability, request: Callable[[str], None]) -> None:
        self.availability, self.request = availability, request
        self.site, self.estimator, self.dispatcher = (
            availability.site,
            availability.estimator,
            availability.dispatcher,
        )
        self.desk = ReserveDesk(self.site.reserve, self.estimator) if self.site.reserve else None
        self.guard = Guard(self.estimator)
        self.adopted: Adopted | None = None
        self.fit_to_send = False
        self.failure: str | None = None
        """Why the last cycle gave no plan."""
        self._cleared: tuple[int, int] | None = None
        self._held_back: tuple[int, int] | None = None
        self._last_followed: Instant | None = None
        self._safe: tuple[Instant, Values | None] | None = None

    @property
    def commands(self) -> bool:
        return self.site.control.mode == "control" and not self.availability.overrides.shadow

    def in_force(self, now: Instant) -> Plan | None:
        if (
            self.adopted
            and self.commands
            and self.fit_to_send
            and self.adopted.plan.grid.index(now) is not None
        ):
            return self.adopted.plan
        return None

    def fallback_level(self, now: Instant) -> FallbackLevel:
        if not self.commands:
            return FallbackLevel.SHADOW
        nobody = {asset.name for asset in self.site.commanded} <= self.availability.overrides.out_of_service()
        reached = self.dispatcher.in_force(now) or self.dispatcher.refusals or nobody
        if (
            not reached
            or self.availability.blind
            or (self.failure and not self.in_force(now) and not self._safe)
        ):
            return FallbackLevel.HANDED_BACK
        return (
            FallbackLevel.SAFE
            if self._safe
            else FallbackLevel.LAST_GOOD
            if self.failure
            else FallbackLevel.FRESH
        )

    def tend_reserve(self, now: Instant) -> None:
        if self.desk:
            self.desk.settle(self.in_force(now))
            if self.desk.serve(self.adopted.number if self.adopted else 0, self.in_force(now)):
                self.request("reserve/call")

    def act(self, now: Instant, limits: list[Limit]) -> None:
        if not self.commands or self.availability.blind:
            self.fit_to_send, self._last_followed = False, None
        if self.adopted and self.in_force(now):
            self._safe, self._last_followed = None, now
            self._follow(now, self.adopted, limits)
        else:
            self.guard.stand_down()
            self._fall_back(now)

    def _follow(self, now: Instant, adopted: Adopted, limits: list[Limit]) -> None:
        plan, index = adopted.plan, adopted.plan.grid.index(now) or 0
        told, (start, end) = plan.steps[index].setpoints, plan.grid.edges[index : index + 2].tolist()
        step = (adopted.number, index)
        if index and step != self._cleared and (found := obstacle(self.estimator, told, end)):
            if step != self._held_back:
                self.request(found)
            self._held_back = step
            return
        self._cleared, withheld = step, self.availability.withheld(now, adopted.holds)
        called = self.desk.amendments(adopted.number) if self.desk else {}
        served = {asset: {**values, **called.get(asset, {})} for asset, values in told.items()}
        spared = withheld | {str(own.asset) for own in self.availability.holds(end)}
        self.guard.stand_down(spared)
        self.guard.amended(now, plan, served)
        if self.guard.watch(now, plan, served, limits, spared):
            self.request("the guard has acted")
        amended = {**served, **self.guard.amended(now, plan, served)}
        ours = {asset: values for asset, values in told.items() if asset not in withheld}
        self.dispatcher.dispatch(now, adopted.number, index, (start, end), ours, amended)

    def _fall_back(self, now: Instant) -> None:
        """When the last good plan has run out, bring the plant to rest in good order, and then let go."""
        control, since = self.site.control, self._last_followed
        if not (self.adopted and self.failure and since is not None):
            self._safe = None
            return
        if now >= (ends := min(self.adopted.plan.grid.end, since + control.step) + control.safe_for):
            self._safe = None
            return
        end = min(TimeGrid.covering(now, control.step, control.step, self.site.zone).end, ends)
        if self._safe is None or self._safe[0] != end:
            self._safe = end, safe_state(self.estimator, self.dispatcher.last_sent(), end)
        if (values := self._safe[1]) is None:
            self._safe, self._last_followed = None, None
            return
        withheld = self.availability.withheld(now, self.availability.holds(end))
        ours = {asset: own for asset, own in values.items() if asset not in withheld}
        self.dispatcher.dispatch(now, self.adopted.number, f"safe{end:.0f}", (now, end), ours, {})
