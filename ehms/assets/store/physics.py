import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np

from ehms.assets.parts.audit import audit_closing_level
from ehms.assets.parts.curves.physics import PowerCurves
from ehms.assets.parts.decay import decay
from ehms.assets.parts.level import FilteredLevel
from ehms.assets.parts.output.physics import NO_REQUIREMENTS, Output, OutputState, Requirements
from ehms.assets.store.balance import balance
from ehms.assets.store.upstream import fills_by_itself
from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import CLOSING_OVER, DEFAULT_PRIORITY, Rank, SoftConstraint
from ehms.plugin.asset import Asset, Signal
from ehms.plugin.capabilities import Controllable, Electrical, HoldsStock, Trend, WorksInLots
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array
from ehms.series.sources import Source
from ehms.spec.base import KeyPath

# Hours over which the rise of a level is averaged, and in which a plan expects an unforeseen inflow to fade.
_SURGE_AVERAGED, _SURGE_FADES = 0.25, 1.0
# An unforeseen inflow counts once it has raised the level by this share of the store. Less may be noise.
_LEAST_SURGE = 0.03


class StoreState(OutputState, FilteredLevel):
    surge: float = 0.0
    """How much more has lately flowed in per hour than `inflow` says, going by the level's readings."""


@dataclass(frozen=True)
class StorePower:
    fixed: float
    per_held: float
    per_inflow: float


NO_POWER = StorePower(0, 0, 0)


class Store(Output[StoreState], Electrical, HoldsStock, Controllable):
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
        inflow: Source | None = None,
        required: Requirements = NO_REQUIREMENTS,
        power: StorePower = NO_POWER,
        curves: PowerCurves | None = None,
        price: float = 0.0,
        holding_cost: float = 0.0,
        leak: float = 0.0,
        vents: bool = False,
    ) -> None:
        super().__init__(name, unit, zone, {name: 1.0}, required)
        self.capacity, self.band = capacity, band
        self.initial, self.final, self.unlimited = initial, final, unlimited
        self.is_final_written = final is not None
        self.power, self.curves = power, curves
        self.price, self.holding_cost = price, holding_cost
        self.final_max, self.leak, self.vents, self.has_demand = final_max, leak, vents, demand is not None
        self.most_out = self.flowing_out = 0.0
        """The second is the part that flows continuously, and so may deviate from its plan."""
        self.keeps_stock = False
        """Whether a plan should leave it stocked for the next, though the site file gives no `final`."""
        self.inputs |= {key: source for key, source in (("demand", demand), ("inflow", inflow)) if source}
        if not unlimited and capacity != 0:
            self.signals["level"] = Signal(
                "what it holds", unit, required=measured, highest=capacity or np.inf
            )
        if curves:
            curves.add_to(self)
        self.add_totaliser()

    def connect(self, assets: Mapping[str, Asset]) -> None:
        super().connect(assets)
        self.most_out = sum(asset.most_taken.get(self.name, 0) for asset in assets.values())
        flowing = [asset for asset in assets.values() if not isinstance(asset, WorksInLots)]
        self.flowing_out = sum(asset.most_taken.get(self.name, 0) for asset in flowing)
        if not self.is_storable and self.flowing_in < self.most_in:
            self.signals["level"] = Signal("what has been left waiting", self.unit)
        if "level" in self.signals:
            self.signals["level"] = replace(self.signals["level"], span=self.scale)
        is_free = self.final_max is None and self.is_storable
        is_fed = fills_by_itself(self.name, assets)
        is_drained = self.most_out > 0 and self.is_storable and not self.unlimited
        self.must_be_emptied = is_drained and (is_fed or "inflow" in self.inputs)
        is_drawn = self.has_demand or (self.most_out > 0 and not is_fed)
        self.keeps_stock = not self.is_final_written and self.most_in > 0 and is_drawn
        self.ends_freely = is_free and (self.keeps_stock or self.must_be_emptied)
        if self.keeps_stock and self.initial:
            self.final = min(self.initial, self.highest, np.inf if self.final_max is None else self.final_max)

    @property
    def is_storable(self) -> bool:
        return self.capacity != 0

    @property
    def is_filled_by_machines_only(self) -> bool:
        return not (self.unlimited or self.vents or "inflow" in self.inputs)

    @property
    def firm_capacity(self) -> float | None:
        """Its capacity, if only machines can make room in it."""
        return None if self.unlimited or self.vents or self.has_demand or self.leak else self.capacity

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
        """With an inflow it outranks a spill, or a plan would run the pumps dry to make room for a storm."""
        priority = DEFAULT_PRIORITY - 2 * ("inflow" in self.inputs and self.must_be_emptied)
        return replace(self.constraint("level below its minimum"), priority=priority)

    @property
    def above_maximum(self) -> SoftConstraint:
        return self.constraint("level above its maximum")

    @property
    def closing_short(self) -> SoftConstraint:
        return self.constraint("level at the plan's end too low", Rank.OUTLOOK)

    @property
    def closing_over(self) -> SoftConstraint:
        return self.constraint(CLOSING_OVER, Rank.OUTLOOK)

    @property
    def unserved(self) -> SoftConstraint:
        rule = "outside demand not served" if self.has_demand else "need of its machines not served"
        return replace(self.constraint(rule), unit=f"{self.unit}/h")

    @property
    def spilt(self) -> SoftConstraint:
        """It outranks the bands of other stores, since a works would sooner pass those than overflow."""
        return replace(self.constraint("inflow spills"), unit=f"{self.unit}/h", priority=DEFAULT_PRIORITY - 1)

    def initial_state(self) -> StoreState:
        return StoreState(level=self.initial)

    def ceiling(self, state: StoreState, arriving: float = 0.0) -> float:
        """Above its capacity it may rise only by what work in progress is bound to add."""
        return np.inf if self.capacity is None else max(self.capacity, state.level + arriving)

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        grid, power = snapshot.grid, self.power
        held = self.state(snapshot).level + self.most_in * (float(grid.hours.sum()) + 1)
        held += float(self.inflow(snapshot) @ grid.hours)
        most = (
            power.fixed
            + power.per_held * held
            + power.per_inflow * self.most_in * grid.hours.max() / grid.hours.min()
        )
        return 0.0, most + (self.curves.most_kw if self.curves else 0)

    def demand(self, snapshot: Snapshot) -> Array:
        return snapshot.series[self.name]["demand"] if self.has_demand else np.zeros(len(snapshot.grid))

    def inflow(self, snapshot: Snapshot) -> Array:
        """A plan also allows for a surge that only the level shows, such as a storm without a flow meter."""
        if "inflow" not in self.inputs:
            return np.zeros(len(snapshot.grid))
        stated, state = snapshot.series[self.name]["inflow"], self.state(snapshot)
        if snapshot.open_ended or state.surge * _SURGE_AVERAGED < _LEAST_SURGE * self.scale:
            return stated
        hours = np.maximum(snapshot.grid.starts - (state.read_at or 0.0), 0) / HOUR
        return np.asarray(stated + state.surge * np.exp(-hours / _SURGE_FADES))

    def closing_ceiling(self, snapshot: Snapshot) -> float | None:
        """The highest level at a plan's end. A store that fills by itself has one without `final_max`."""
        if snapshot.open_ended:
            return None
        if self.must_be_emptied and snapshot.closing is not None:
            return float(snapshot.closing[self.name]["level"])
        is_steered = snapshot.terminal_targets.ceiling(self.name, snapshot.grid.end) is not None
        if self.must_be_emptied and self.ends_freely and not is_steered:
            return max(min(self.initial, self.highest), self.band[0] or 0.0, self.final or 0.0)
        return self.final_max

    def closing_level(self, snapshot: Snapshot) -> float | None:
        if (
            snapshot.open_ended
            or self.unlimited
            or snapshot.terminal_targets.level(self.name, snapshot.grid.end) is not None
        ):
            return None
        if snapshot.closing is None or (self.must_be_emptied and not self.keeps_stock):
            return self.final
        return float(snapshot.closing[self.name]["level"])

    def level(self, snapshot: Snapshot) -> float:
        return self.state(snapshot).level

    def unit_price(self, snapshot: Snapshot) -> float:
        return self.price

    def replacement_cost(self, per_kwh: float, resources: Mapping[str, float]) -> float:
        return resources[self.name] + per_kwh * self.power.per_inflow

    def closing_state(self, reached: dict[str, Any], level: float, is_last: bool) -> dict[str, Any]:
        """A by-product's total is due only at the end; else the other run would copy this run's days."""
        is_free = not (self.production or reached.get("orders") or self.price or is_last)
        return {**reached, "level": level, **({"total": 0.0} if is_free else {})}

    def simulate(self, result: SimulationResult) -> None:
        grid, state = result.grid, self.state(result.snapshot)
        flow, added = result.flows.made[self.name], result.flows.added[self.name]
        lots, put_in = added - result.flows.removed[self.name], flow * grid.hours + added
        closing = 0.0 if result.snapshot.open_ended else result.flows.finishing[self.name]
        level = result.zeros() if self.unlimited else self._simulate_level(result, state, lots, closing)
        result.flows.levels[self.name] = level
        if "level" in self.signals:
            result.report.outputs[self.name]["level"] = np.append(level[:-1], level[-1] + closing)
        counted = self.simulate_output(result, state)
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
        result.leave(self.name, counted.model_copy(update={"level": end_level}))

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        super().audit(result, checks)
        if not self.unlimited and (self.keeps_stock or not self.must_be_emptied):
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
        inflow = self.inflow(result.snapshot)
        net_inflow = result.flows.made[self.name] - result.flows.taken[self.name] + inflow - demand
        kept, hours = decay(self.leak, hours)
        gains = net_inflow * hours + lots * kept
        need = demand + result.flows.unstoppable_out[self.name]
        may_spill = inflow + result.flows.unstoppable_in[self.name] + (np.inf if self.vents else 0.0)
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
        if (most := self.closing_ceiling(result.snapshot)) is not None:
            result.checks.shortfall_once(self.closing_over, end_level - most, at_end)
        return level

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return self.curves.resting_controls() if self.curves else {}

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return self.curves.actual(measured, commanded) if self.curves else {}

    def readings(self, result: SimulationResult) -> dict[str, float]:
        """The level is from before the lots that change hands at this moment."""
        return {**super().readings(result), "level": self.level(result.snapshot)}

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> StoreState:
        state, size = super().corrected(snapshot, news), self.scale * self.is_storable
        if "level" not in news:
            return state
        now = snapshot.grid.start
        read = state.after_reading(max(news["level"], 0.0), now, size)
        if "inflow" not in self.inputs or (hours := (now - (state.read_at or now)) / HOUR) <= 0:
            return read
        error = (read.level - state.level) / hours - state.surge
        return read.model_copy(update={"surge": state.surge - math.expm1(-hours / _SURGE_AVERAGED) * error})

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
        is_drawn, has_inflow = self.most_out or self.has_demand, "inflow" in self.inputs
        is_filled = self.most_in or self.unlimited or has_inflow
        can_fill_up = self.capacity is not None and not self.vents
        if not is_drawn and has_inflow and can_fill_up:
            yield ("inflow",), "nothing takes from the store, so this spills once it is full"
        elif not is_drawn and not self.most_in:
            yield (), "nothing takes from it or makes it"
        elif not is_filled and not self.initial:
            yield (), self.never_filled
        elif not is_drawn and can_fill_up and (self.is_counted or not self.is_storable):
            yield (), "nothing takes from it, so it blocks whatever makes it once it is full"
        yield from super().warnings(now)
