from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ehms.assets.parts.audit import audit_closing_level
from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.decay import decay
from ehms.assets.parts.level import FilteredLevel
from ehms.assets.store.audit import amounts_lacking
from ehms.assets.store.balance import balance
from ehms.assets.store.makers import Makers
from ehms.assets.store.production import Due, Quota
from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import (
    Audited,
    Controllable,
    Electrical,
    ExplainsItself,
    HoldsStock,
    Resource,
    Stateful,
    Trend,
    WorksInLots,
)
from ehms.plugin.state import State
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.sources import Source
from ehms.spec.base import KeyPath, SpecError

# A totaliser that gains more than this many times what the machines can make has jumped.
_PLAUSIBLE_GAIN = 1.5


class Totaliser(State):
    reading: float
    time: Instant
    total: float
    """The store's own total when this was read."""


class StoreState(FilteredLevel):
    total: float = 0.0
    """All that has flowed in."""
    made: dict[str, float] = Field(default_factory=dict)
    """What has flowed in towards each amount that is still due."""
    totaliser: Totaliser | None = None


@dataclass(frozen=True)
class StorePower:
    fixed: float
    per_held: float
    per_inflow: float


NO_POWER = StorePower(0, 0, 0)


class Store(Resource, Electrical, Stateful[StoreState], HoldsStock, Controllable, Audited, ExplainsItself):
    stage = Stage.STORES
    can_rest = False
    never_filled = "starts empty and nothing fills it; for a source, write 'unlimited: true'"

    def __init__(
        self,
        name: str,
        unit: str,
        zone: tzinfo,
        *,
        capacity: float | None = None,
        band: tuple[float | None, float | None] = (None, None),
        initial: float = 0.0,
        final: float | None = None,
        final_max: float | None = None,
        unlimited: bool = False,
        measured: bool = False,
        demand: Source | None = None,
        production: Sequence[Due | Quota] = (),
        power: StorePower = NO_POWER,
        curves: PowerCurves | None = None,
        price: float = 0.0,
        holding_cost: float = 0.0,
        leak: float = 0.0,
        vents: bool = False,
    ) -> None:
        super().__init__(name)
        self.unit, self.zone, self.capacity, self.band = unit, zone, capacity, band
        self.initial, self.final, self.unlimited = initial, final, unlimited
        self.is_final_written = final is not None
        self.production, self.power, self.curves = production, power, curves
        self.price, self.holding_cost = price, holding_cost
        self.final_max, self.leak, self.vents, self.has_demand = final_max, leak, vents, demand is not None
        self.makers = Makers(name, {})
        self.most_in = self.most_out = 0.0
        self.flowing_in = self.flowing_out = 0.0
        """The part of `most_in` and `most_out` that flows continuously, and so may deviate from its plan."""
        if demand is not None:
            self.inputs["demand"] = demand
        if not unlimited and capacity != 0:
            self.signals["level"] = Signal(
                "what it holds", unit, required=measured, highest=capacity or np.inf
            )
        if curves:
            curves.add_to(self)
        if production:
            self.signals["made"] = Signal(
                "a totaliser of its inflow; without it, rates are added up", unit, counts_up=True
            )

    def connect(self, assets: Mapping[str, Asset]) -> None:
        self.makers = Makers(self.name, assets)
        self.most_in = sum(asset.most_made.get(self.name, 0) for asset in assets.values())
        self.most_out = sum(asset.most_taken.get(self.name, 0) for asset in assets.values())
        flowing = [asset for asset in assets.values() if not isinstance(asset, WorksInLots)]
        self.flowing_in = sum(asset.most_made.get(self.name, 0) for asset in flowing)
        self.flowing_out = sum(asset.most_taken.get(self.name, 0) for asset in flowing)
        if not self.is_storable and self.flowing_in < self.most_in:
            self.signals["level"] = Signal("what has been left waiting", self.unit)
        if "level" in self.signals:
            self.signals["level"] = replace(self.signals["level"], span=self.scale)
        if self.production and not self.most_in:
            raise SpecError(f"nothing makes '{self.name}'; list it under 'makes' of a process", "produce")
        is_buffer = not self.is_final_written and self.most_in > 0 and (self.most_out > 0 or self.has_demand)
        self.ends_freely = is_buffer and self.final_max is None and self.is_storable
        if is_buffer and self.initial:
            self.final = min(self.initial, self.highest, np.inf if self.final_max is None else self.final_max)

    @property
    def is_storable(self) -> bool:
        return self.capacity != 0

    @property
    def has_dues(self) -> bool:
        return bool(self.production)

    @property
    def scale(self) -> float:
        return max(self.capacity or self.initial, self.most_in, self.most_out) or 1.0

    @property
    def highest(self) -> float:
        return min(limit for limit in (self.band[1], self.capacity, np.inf) if limit is not None)

    def constraint(self, rule: str, rank: Rank = Rank.BANDS) -> SoftConstraint:
        return SoftConstraint(self.name, rule, rank, self.unit, self.scale)

    @property
    def below_minimum(self) -> SoftConstraint:
        return self.constraint("level below its minimum")

    @property
    def above_maximum(self) -> SoftConstraint:
        return self.constraint("level above its maximum")

    @property
    def closing_short(self) -> SoftConstraint:
        return self.constraint("level at the plan's end too low", Rank.OUTLOOK)

    @property
    def closing_over(self) -> SoftConstraint:
        return self.constraint("level at the plan's end too high", Rank.OUTLOOK)

    @property
    def unserved(self) -> SoftConstraint:
        rule = "outside demand not served" if self.has_demand else "need of its machines not served"
        return replace(self.constraint(rule), unit=f"{self.unit}/h")

    @property
    def spilt(self) -> SoftConstraint:
        return replace(self.constraint("inflow spills"), unit=f"{self.unit}/h")

    def production_short(self, due: Due) -> SoftConstraint:
        rule = f"short of {due.amount:g} {self.unit} due {local(due.deadline, self.zone):%Y-%m-%d %H:%M}"
        return SoftConstraint(self.name, rule, Rank.PRODUCTION, self.unit, due.amount or 1.0)

    def initial_state(self) -> StoreState:
        return StoreState(level=self.initial)

    def ceiling(self, state: StoreState, arriving: float = 0.0) -> float:
        """Above its capacity it may rise only by what work in progress is bound to add."""
        return np.inf if self.capacity is None else max(self.capacity, state.level + arriving)

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        grid, power = snapshot.grid, self.power
        held = self.state(snapshot).level + self.most_in * (float(grid.hours.sum()) + 1)
        most = (
            power.fixed
            + power.per_held * held
            + power.per_inflow * self.most_in * grid.hours.max() / grid.hours.min()
        )
        return 0.0, most + (self.curves.most_kw if self.curves else 0)

    @staticmethod
    def lots_within(due: Due, grid: TimeGrid) -> Array:
        """The edges of the grid whose arrivals count towards an amount. They were made before they arrive."""
        return ((grid.edges > due.opens) & (grid.edges <= due.deadline)) * 1.0

    def demand(self, snapshot: Snapshot) -> Array:
        return snapshot.series[self.name]["demand"] if self.has_demand else np.zeros(len(snapshot.grid))

    def closing_level(self, snapshot: Snapshot) -> float | None:
        if (
            snapshot.open_ended
            or self.unlimited
            or snapshot.terminal_targets.level(self.name, snapshot.grid.end) is not None
        ):
            return None
        return self.final if snapshot.closing is None else snapshot.closing[self.name]["level"]

    def dues(self, snapshot: Snapshot) -> list[tuple[Due, float]]:
        """What is due during or after the grid, each with what was made towards it before."""
        grid, made = snapshot.grid, self.state(snapshot).made
        dues = [due for entry in self.production for due in entry.during(grid.start, grid.end)]
        targets = [
            override
            for override in snapshot.overrides
            if (override.asset, override.action) == (self.name, "target")
        ]

        def amended(due: Due) -> Due:
            amounts = [override.value or 0.0 for override in targets if due.deadline <= override.until]
            return replace(due, amount=amounts[-1]) if amounts else due

        return [(amended(due), made.get(due.key, due.assumed_made(grid.start))) for due in dues]

    def foreseen_shortfalls(self, snapshot: Snapshot) -> Iterator[tuple[SoftConstraint, float, Instant]]:
        """Each amount due beyond the grid that no plan can make, with the least that will be missing."""
        for due, made in self.dues(snapshot) if snapshot.closing is None and not snapshot.open_ended else ():
            if due.deadline > snapshot.grid.end:
                lacking, short = (
                    self.makers.beyond_reach(snapshot, due, due.amount - made),
                    self.production_short(due),
                )
                if lacking > RELATIVE_TOLERANCE * short.scale:
                    yield replace(short, rule=f"will be {short.rule}"), lacking, due.deadline

    def amounts_due(self, snapshot: Snapshot) -> list[tuple[Instant, float]]:
        return [(due.deadline, due.amount - made) for due, made in self.dues(snapshot)]

    def level(self, snapshot: Snapshot) -> float:
        return self.state(snapshot).level

    def unit_price(self, snapshot: Snapshot) -> float:
        return self.price

    def replacement_cost(self, per_kwh: float, resources: Mapping[str, float]) -> float:
        return resources[self.name] + per_kwh * self.power.per_inflow

    def closing_state(self, reached: dict[str, Any], level: float, is_last: bool) -> dict[str, Any]:
        """A by-product's total is due only at the end; else the other run would copy this run's days."""
        is_free = not (self.production or self.price or is_last)
        return {**reached, "level": level, **({"total": 0.0} if is_free else {})}

    def simulate(self, result: SimulationResult) -> None:
        grid, state = result.grid, self.state(result.snapshot)
        flow, added = result.flows.made[self.name], result.flows.added[self.name]
        lots, put_in = added - result.flows.removed[self.name], flow * grid.hours + added
        ready = result.flows.finishing[self.name]
        closing = 0.0 if result.snapshot.open_ended else ready
        level = result.zeros() if self.unlimited else self._simulate_level(result, state, lots, closing)
        total = state.total + np.cumsum(put_in)
        made = {}
        for due, before in self.dues(result.snapshot):
            amount = before + float(flow @ grid.hours_within(due.opens, due.deadline))
            counts = self.lots_within(due, grid)
            amount += float(added @ counts[:-1])
            if due.deadline <= grid.end:
                amount += ready * counts[-1]
                span = (max(due.opens, grid.start), due.deadline)
                result.checks.shortfall_once(self.production_short(due), due.amount - amount, span)
            else:
                made[due.key] = amount
        for constraint, lacking, deadline in self.foreseen_shortfalls(result.snapshot):
            result.checks.shortfall_once(constraint, lacking, (deadline, deadline))
        for signal, values in (("level", level), ("made", total)):
            if signal in self.signals:
                result.report.outputs[self.name][signal] = np.append(values[:-1], values[-1] + closing)
        held = (level + np.concatenate([[state.level], level[:-1]]) + lots) / 2
        self._draw(result, held, put_in / grid.hours)
        if self.price and result.snapshot.closing is None:
            gain = float(((flow - result.flows.taken[self.name]) * grid.hours + lots).sum()) + closing
            line = "products" if self.most_in and not self.most_out else "materials"
            result.bill.costs[line] -= self.price * gain
        if self.holding_cost:
            result.bill.costs["holding"] += self.holding_cost * float(held @ grid.hours)
        # A flow that overfills it is spilt or was measured wrong. A lot that does not fit is still there.
        end_level = min(float(level[-1]), self.ceiling(state, float(added.sum())))
        result.leave(
            self.name, state.model_copy(update={"level": end_level, "total": total[-1], "made": made})
        )

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        made_before = self.state(result.snapshot).made
        for due, lacking in amounts_lacking(self.name, self.production, made_before, result):
            checks.shortfall_once(self.production_short(due), lacking, (due.opens, due.deadline))
        if not self.unlimited:
            audit_closing_level(result, checks, self.closing_short, self.final)

    def _draw(self, result: SimulationResult, held: Array, inflow: Array) -> None:
        kw = self.power.fixed + self.power.per_held * held + self.power.per_inflow * inflow
        if self.curves:
            always, share = np.ones(len(held), bool), held / (self.capacity or 1)
            self.curves.simulate(result, self.name, share, always, kw * (1 + 1j * self.kvar_per_kw))
        elif self.power != NO_POWER:
            result.draw(self.name, kw)

    def _simulate_level(
        self, result: SimulationResult, state: StoreState, lots: Array, last_lot: float
    ) -> Array:
        hours, demand = result.grid.hours, self.demand(result.snapshot)
        tolerance = RELATIVE_TOLERANCE * self.scale
        ceiling = self.ceiling(state, result.flows.arriving[self.name])
        net_inflow = result.flows.made[self.name] - result.flows.taken[self.name] - demand
        kept, hours = decay(self.leak, hours)
        gains = net_inflow * hours + lots * kept
        need = demand + result.flows.unstoppable_out[self.name]
        may_spill = result.flows.unstoppable_in[self.name] + (np.inf if self.vents else 0.0)
        level, spilt, lack = balance(state.level, kept, gains, ceiling, may_spill * hours)
        # What is lacking is first cut from the needs that no plan can prevent. Any more breaks a hard rule.
        emptied, overfull = ("runs empty", "overflows") if self.capacity != 0 else ("is short", "piles up")
        after_lots = np.concatenate([[state.level], level[:-1]]) + lots
        result.checks.forbid(
            self.name, "does not hold what a batch takes", after_lots < -tolerance, blocking=True
        )
        result.checks.forbid(self.name, emptied, np.cumsum(np.maximum(lack - need * hours, 0)) > tolerance)
        end_level = float(level[-1]) + last_lot
        highest = np.maximum(np.append(level[:-1], end_level), after_lots)
        result.checks.forbid(self.name, overfull, highest > ceiling + tolerance)
        if self.has_demand or need.any():
            result.checks.shortfall(self.unserved, np.minimum(lack / hours, need))
        if may_spill.any() and not self.vents:
            result.checks.shortfall(self.spilt, spilt / hours)
        if self.band[0]:
            result.checks.shortfall(self.below_minimum, self.band[0] - level)
        if self.highest < ceiling:
            result.checks.shortfall(self.above_maximum, level - self.highest)
        at_end = (result.grid.end, result.grid.end)
        if (closing := self.closing_level(result.snapshot)) is not None:
            result.checks.shortfall_once(self.closing_short, closing - end_level, at_end)
        if self.final_max is not None and not result.snapshot.open_ended:
            result.checks.shortfall_once(self.closing_over, end_level - self.final_max, at_end)
        return level

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return self.curves.resting_controls() if self.curves else {}

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return self.curves.actual(measured, commanded) if self.curves else {}

    def readings(self, result: SimulationResult) -> dict[str, float]:
        state = self.state(result.snapshot)  # from before the lots that change hands at this moment
        return {**super().readings(result), "level": state.level, "made": state.total}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> StoreState:
        state = self.state(snapshot)
        if "level" in news:
            state = state.after_reading(
                max(news["level"], 0.0), snapshot.grid.start, self.scale * self.is_storable
            )
        return self._counted(state, news["made"], snapshot.grid.start) if "made" in news else state

    def _counted(self, state: StoreState, reading: float, now: Instant) -> StoreState:
        """Trust the totaliser over the added-up rates, unless it was reset or has jumped."""
        last, made = state.totaliser, dict(state.made)
        if last is not None and last.time >= now:
            return state  # its gain is counted with the next reading
        if last is not None:
            gain, seconds = reading - last.reading, now - last.time
            # The extra quarter of an hour allows for a counter that moves in coarse steps.
            if 0 <= gain <= _PLAUSIBLE_GAIN * self.most_in * (seconds / HOUR + 0.25):
                uncounted = gain - (state.total - last.total)
                dues = [due for entry in self.production for due in entry.during(last.time, now)]
                for key, opens in {due.key: due.opens for due in dues if due.key in made}.items():
                    made[key] += uncounted * (now - max(opens, last.time)) / seconds
        totaliser = Totaliser(reading=reading, time=now, total=state.total)
        return state.model_copy(update={"made": made, "totaliser": totaliser})

    def nearness(self, level: float, share: float) -> Literal["low", "full"] | None:
        if not self.capacity:
            return None
        if level <= (self.band[0] or 0) + share * self.capacity:
            return "low"
        return "full" if level >= self.highest - share * self.capacity else None

    def trends(self) -> list[Trend]:
        band = (self.band[0] or None, self.highest if np.isfinite(self.highest) else None)
        level = [Trend("level", "Levels", band, hidden_if_zero=True)] if "level" in self.signals else []
        return [*level, Trend("power", "Flows")] if self.setpoints else level

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        is_drawn, is_filled = self.most_out or self.has_demand, self.most_in or self.unlimited
        can_fill_up = self.capacity is not None and not self.vents
        if not is_drawn and not self.most_in:
            yield (), "nothing takes from it or makes it"
        elif not is_filled and not self.initial:
            yield (), self.never_filled
        elif not is_drawn and can_fill_up and (self.production or not self.is_storable):
            yield (), "nothing takes from it, so it blocks whatever makes it once it is full"
        for index, due in enumerate(self.production):
            if isinstance(due, Due) and due.deadline <= now:
                yield ("produce", index), "its deadline has passed, so nothing is made for it"
