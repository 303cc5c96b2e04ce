from collections.abc import Mapping
from datetime import tzinfo
from typing import Any

import numpy as np
from pydantic import AwareDatetime, Field

from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.errors import InputError, suggest
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    CanTurnDown,
    Controllable,
    ExplainsItself,
    Notice,
    Stateful,
    TakesMessages,
    Trend,
    can_turn_down,
)
from ehms.plugin.state import State
from ehms.series.clock import CalendarTime, Instant, floor_to
from ehms.series.grid import Array, TimeGrid
from ehms.series.sources import Source
from ehms.spec.base import SpecError
from ehms.tariff.energy.physics import ENERGY
from ehms.tariff.periods import meter_intervals

RESERVE = "reserve"


class CallNotice(Notice):
    id: str
    end: AwareDatetime | None = None
    kw: float | None = Field(None, gt=0)
    cancel: bool = False


class Call(State):
    id: str
    start: Instant
    end: CalendarTime
    kw: float
    cap_kw: float | None = None
    """The power to stay under, once the call has been served."""


class ReserveState(State):
    closed_until: CalendarTime | None = None
    """Blocks that begin before this are settled; None while nothing is."""
    committed: dict[str, float] = Field(default_factory=dict)
    """The kW of each settled block, by its start."""
    call: Call | None = None


class Reserve(Stateful[ReserveState], Controllable, TakesMessages, ExplainsItself):
    counts_steps = True
    kind = "reserve offer"
    stage = Stage.TARIFF
    can_rest = False

    def __init__(
        self,
        price: Source | None,
        share: float,
        block: float,
        commit: float,
        most_kw: float | None,
        providers: list[str] | None,
        zone: tzinfo,
    ) -> None:
        super().__init__(RESERVE)
        self.share, self.block, self.commit, self.zone = share, block, commit, zone
        self.most_kw = np.inf if most_kw is None else most_kw
        self._named = providers
        self.providers: dict[str, CanTurnDown] = {}
        if price is not None:
            self.inputs["price"] = price
        self.setpoints["offer"] = Signal("the reserve on offer", "kW")
        self.topics = {"reserve/call": CallNotice}

    def connect(self, assets: Mapping[str, Asset]) -> None:
        able = can_turn_down(assets)
        for index, name in enumerate(self._named or ()):
            if name not in able:
                cause = (
                    f"'{name}' has no room to turn down by itself" if name in assets else f"no asset '{name}'"
                )
                raise SpecError(cause + suggest(name, able), "from", index)
        self.providers = {name: able[name] for name in self._named or able}
        for provider in self.providers.values():
            provider.offers_reserve = True
        if not self.providers:
            raise InputError("no asset has room to turn down")

    not_held = SoftConstraint(RESERVE, "less room than was committed", Rank.LIMIT, "kW", 1000)
    not_delivered = SoftConstraint(RESERVE, "power above what the call allows", Rank.LIMIT, "kW", 1000)

    def initial_state(self) -> ReserveState:
        return ReserveState()

    def price(self, snapshot: Snapshot) -> Array:
        if self.inputs:
            return snapshot.series[self.name]["price"]
        return self.share * np.maximum(snapshot.series[ENERGY]["price"], 0)

    def blocks(self, snapshot: Snapshot) -> tuple[Array, Array]:
        """Each step's block, and each block's committed kW: NaN while it is open."""
        state, blocks = self.state(snapshot), meter_intervals(snapshot.grid, self.block, self.zone)
        settled = np.array([state.committed.get(f"{start:.0f}", 0.0) for start in blocks.starts])
        closed = blocks.starts < (state.closed_until or -np.inf)
        block = np.searchsorted(blocks.edges, snapshot.grid.starts, side="right") - 1
        return block, np.where(closed, settled, np.nan)

    def called(self, snapshot: Snapshot) -> Array:
        """The steps that a call reaches into. The headroom is then in use, so it need not be held."""
        call = self.state(snapshot).call
        return snapshot.grid.hours_within(*((call.start, call.end) if call else (0, 0))) > 0

    def simulate(self, result: SimulationResult) -> None:
        snapshot = result.snapshot
        state, called = self.state(snapshot), self.called(snapshot)
        offer = result.setpoints[self.name]["offer"]
        block, committed = self.blocks(snapshot)
        lacking = (offer - sum(result.loads.headroom[name] for name in self.providers)) * ~called
        binding = ~np.isnan(committed[block]) | snapshot.open_ended
        result.checks.shortfall(self.not_held, lacking * binding)
        tolerance = RELATIVE_TOLERANCE * max(offer.max(), 1000)
        result.checks.forbid(self.name, "offers room that is not there", (lacking > tolerance) & ~binding)
        result.checks.forbid(
            self.name, "is outside its range", (offer < 0) | (offer > self.most_kw + tolerance) & ~binding
        )
        if not snapshot.open_ended:
            same_block = np.diff(block, prepend=0) == 0
            changes = same_block & (np.abs(np.diff(offer, prepend=offer[0])) > tolerance)
            result.checks.forbid(self.name, "changes within a block", changes)
            result.checks.forbid(
                self.name, "differs from what was committed", np.abs(offer - committed[block]) > tolerance
            )
        if state.call and state.call.cap_kw is not None:
            result.checks.shortfall(self.not_delivered, (result.meter.grid_kw - state.call.cap_kw) * called)
        result.bill.costs["reserve"] -= float((self.price(snapshot) * result.grid.hours) @ offer)
        result.show(self.name, "offer", offer, "kW")
        over = state.call is None or state.call.end <= result.grid.end
        result.leave(self.name, state.model_copy(update={"call": None}) if over else state)

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return dict.fromkeys(self.setpoints, 0.0)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {"offer": np.full(len(snapshot.grid), commanded.get("offer", 0.0))}

    def trends(self) -> list[Trend]:
        return [Trend("offer", "Flows")]

    def settled(
        self, state: ReserveState, now: Instant, grid: TimeGrid | None, offers: Array | None
    ) -> ReserveState:
        """Commit what the plan in force offers for each block that is due; without a plan, nothing."""
        first = floor_to(now, self.block, self.zone)
        until = floor_to(now + self.commit, self.block, self.zone)
        committed = {start: kw for start, kw in state.committed.items() if float(start) >= first}
        for start in np.arange(max(first, state.closed_until or first), until + 1, self.block):
            if grid is not None and offers is not None and grid.start <= start <= grid.end - self.block:
                committed[f"{start:.0f}"] = float(offers[grid.index(start)])
        closed_until = max(until + self.block, state.closed_until or 0)
        return state.model_copy(update={"closed_until": closed_until, "committed": committed})

    def notified(self, snapshot: Snapshot, notice: Any) -> ReserveState:
        state, now = self.state(snapshot), snapshot.grid.start
        same = state.call if state.call and state.call.id == notice.id else None
        if notice.cancel:
            return state.model_copy(update={"call": None if same else state.call})
        if notice.end is None or notice.end.timestamp() <= now:
            raise InputError("needs an 'end' that is still to come")
        committed_kw = state.committed.get(f"{floor_to(now, self.block, self.zone):.0f}", 0.0)
        kw = notice.kw or (same.kw if same else committed_kw)
        if not kw and state.closed_until is not None:  # a simulated plant keeps no commitments
            raise InputError("needs a 'kw', as no reserve is committed for now")
        call = Call(id=notice.id, start=now, end=notice.end.timestamp(), kw=kw)
        if state.call and state.call.cap_kw is not None:
            # The new call is measured from the same power as the one that it replaces.
            cap_kw = state.call.cap_kw + state.call.kw - kw
            call = call.model_copy(update={"start": state.call.start, "cap_kw": cap_kw})
        return state.model_copy(update={"call": call})
