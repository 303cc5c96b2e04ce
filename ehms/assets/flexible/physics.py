from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from ehms.assets.flexible.uses import Tallies, Uses
from ehms.assets.market.physics import Market
from ehms.assets.parts.audit import is_open
from ehms.assets.parts.switching.physics import Machine, Switching, SwitchState
from ehms.domain.checks import RELATIVE_TOLERANCE, Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.domain.task import Task
from ehms.plugin.asset import Signal, Stage
from ehms.series.calendar import Window
from ehms.series.clock import Instant
from ehms.series.grid import Array, runs
from ehms.series.steps import ROUNDING


@dataclass(frozen=True)
class PowerState:
    low: float
    high: float
    holding: Switching


@dataclass(frozen=True)
class KeyFigures:
    states: list[PowerState]
    in_order: bool
    uses: Uses
    modulations: int | None
    largest_change: tuple[float, float, float]
    """In kW from one step to the next: at the start of a use, within it, and at its end."""
    start_windows: tuple[Window, ...] | None
    end_windows: tuple[Window, ...] | None
    notice: float
    variable_cost: float
    fixed_cost: float
    feeds: dict[str, float]
    markets: list[Market]


class FlexibleState(SwitchState):
    power: float = 0.0
    state: int = 0
    state_since: Instant | None = None
    market: int = 0
    modulations: int = 0
    """The changes of power in the present use."""
    uses: int = 0
    recent_starts: tuple[Instant, ...] = ()


class FlexibleLoad(Machine):
    counts_steps = True
    kind = "flexible load"
    stage = Stage.MACHINES
    ends_with_the_plan = True

    def __init__(self, name: str, switching: Switching, figures: KeyFigures) -> None:
        super().__init__(name, switching)
        self.figures = figures
        # Each is indexed by the state's number, with 0 for off.
        self.lows = np.array([0.0, *(state.low for state in figures.states)])
        self.highs = np.array([0.0, *(state.high for state in figures.states)])
        self.span = float(self.highs.max() - self.lows.min()) or 1.0
        self.generates = bool(self.lows.min() < 0)
        for store, per_kwh in figures.feeds.items():
            self.most_made[store] = per_kwh * self.highs.max()
            self.most_taken[store] = -per_kwh * self.lows.min()
        self.setpoints = {
            "on": Signal("whether it is in use", kind="boolean"),
            "power": Signal("the departure from normal operation; positive for more", "kW"),
        }
        if len(figures.states) > 1:
            self.setpoints["state"] = Signal("the number of its power state; 0 for none", kind="integer")
        if figures.markets:
            listed = ", ".join(f"{n} {market.name}" for n, market in enumerate(figures.markets, 1))
            self.setpoints["market"] = Signal(f"where the use is traded: {listed}", kind="integer")
        self.signals = {**self.setpoints, "on": Signal("whether it is in use", kind="boolean", required=True)}
        # These are soft, because a use that began before the plan may leave no way to keep them.
        self.too_steep = SoftConstraint(
            name, "changes faster than its gradient", Rank.COMMITMENTS, "kW", self.span
        )
        self.broken_off = SoftConstraint(
            name, "a use ends otherwise than it should", Rank.COMMITMENTS, "", 1.0
        )
        self.off_trade = SoftConstraint(
            name, "departs from what was traded", Rank.COMMITMENTS, "kW", self.span
        )
        self.too_few = SoftConstraint(
            name, "is used less often than it must be", Rank.PRODUCTION, "uses", 1.0
        )

    def initial_state(self) -> FlexibleState:
        return FlexibleState()

    def state(self, snapshot: Snapshot) -> FlexibleState:
        state, figures = cast(FlexibleState, super().state(snapshot)), self.figures
        number = min(max(state.state, 1), len(figures.states)) * state.on
        return state.model_copy(
            update={
                "state": number,
                "power": float(np.clip(state.power, self.lows[number], self.highs[number])),
                "market": min(max(state.market, 1), len(figures.markets)) * state.on,
                "modulations": min(state.modulations, figures.modulations or 0),
            }
        )

    def held_state(self, snapshot: Snapshot, number: int) -> SwitchState:
        state = self.state(snapshot)
        if state.state != number:
            return SwitchState()
        return SwitchState(on=True, since=state.state_since or state.since)

    def tallies(self, snapshot: Snapshot) -> Tallies:
        state = self.state(snapshot)
        return self.figures.uses.tallies(snapshot.grid, state.recent_starts, state.uses)

    def _edges_in(self, windows: tuple[Window, ...] | None, snapshot: Snapshot) -> Array:
        grid = snapshot.grid
        found = np.full(len(grid) + 1, windows is None)
        for window in windows or ():
            for opens, closes in window.spans(grid.start - 1, grid.end + 1, self.switching.zone):
                found |= (grid.edges >= opens - ROUNDING) & (grid.edges <= closes + ROUNDING)
        return found

    def may_end(self, snapshot: Snapshot) -> Array:
        """For each edge of the grid, whether a use may end there."""
        return self._edges_in(self.figures.end_windows, snapshot)

    def may_start(self, snapshot: Snapshot) -> Array:
        grid, figures = snapshot.grid, self.figures
        allowed = self._edges_in(figures.start_windows, snapshot)[:-1]
        if snapshot.open_ended:
            return allowed
        holds = [state.holding.min_run for state in figures.states]
        shortest = max(self.switching.min_run, sum(holds) if figures.in_order else min(holds))
        announced = snapshot.previous.get(self.name, {}).get("on", 0) > 0.5
        in_time = (grid.starts >= grid.start + figures.notice - ROUNDING) | announced
        return np.asarray(allowed & in_time & (grid.starts + shortest <= grid.end + ROUNDING))

    def must_close(self, snapshot: Snapshot) -> bool:
        """Whether the last use must be complete at the plan's end. One that has begun may not fit."""
        return not snapshot.open_ended and not self.state(snapshot).on

    def simulate(self, result: SimulationResult) -> None:
        snapshot, figures, setpoints = result.snapshot, self.figures, result.setpoints[self.name]
        state, on, kw = self.state(snapshot), self.running(result), setpoints["power"]
        number = self._states(result, on, kw)
        starts, stops = self.starting(result), self.stopping(result)
        change = np.abs(np.diff(kw, prepend=state.power))
        result.checks.forbid(self.name, "starts at a time when it cannot", starts & ~self.may_start(snapshot))
        at_start, within, at_end = figures.largest_change
        result.checks.shortfall(
            self.too_steep, change - np.select([starts, stops], [at_start, at_end], within)
        )
        unfinished = figures.in_order & (np.append(state.state, number) < len(figures.states))
        wrong_end = unfinished | ~self.may_end(snapshot)
        result.checks.shortfall(self.broken_off, stops * wrong_end[:-1] * 1.0)
        if self.must_close(snapshot) and on[-1] and (wrong_end[-1] or abs(kw[-1]) > at_end + ROUNDING):
            result.checks.break_rule(self.name, "cannot end its last use within the plan", len(on) - 1)
        modulations = self._modulations(result, on & ~starts & (change > 10 * RELATIVE_TOLERANCE * self.span))
        self._count_uses(result, starts)
        self._settle(result, on, kw)
        for store, per_kwh in figures.feeds.items():
            result.flows.made[store] += per_kwh * kw
        result.report.outputs[self.name].update({name: setpoints[name] for name in self.setpoints})
        result.draw(self.name, kw)
        grid, entered = result.grid, np.diff(number, prepend=state.state) != 0
        for first, after in runs(on):
            began = float(grid.starts[first]) if starts[first] else state.since or grid.start
            result.report.tasks.append(Task(self.name, self.name, "use", began, float(grid.edges[after])))
        recent = [*state.recent_starts, *grid.starts[starts].tolist()]
        result.leave(
            self.name,
            FlexibleState(
                **self.switching.simulate(result, on, state).model_dump(),
                power=kw[-1],
                state=number[-1],
                state_since=grid.starts[entered][-1] if entered.any() else state.state_since,
                market=round(setpoints.get("market", result.zeros())[-1]),
                modulations=modulations,
                uses=state.uses + starts.sum(),
                recent_starts=tuple(start for start in recent if start > grid.end - figures.uses.memory),
            ),
        )

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        super().audit(result, checks)

        def outside(windows: tuple[Window, ...] | None) -> Array:
            """A use may start or end on either edge of a window."""
            moments, zone = result.grid.starts, self.switching.zone
            if windows is None:
                return np.zeros(len(moments), bool)
            return ~(is_open(windows, moments - ROUNDING, zone) | is_open(windows, moments + ROUNDING, zone))

        too_soon = self.starting(result) & outside(self.figures.start_windows)
        checks.forbid(self.name, "starts at a time when it cannot", too_soon)
        checks.shortfall(self.broken_off, (self.stopping(result) & outside(self.figures.end_windows)) * 1.0)

    def _states(self, result: SimulationResult, on: Array, kw: Array) -> Array:
        asked, states = result.setpoints[self.name].get("state", on), self.figures.states
        number, tolerance = np.clip(asked, on, on * len(states)).astype(int), RELATIVE_TOLERANCE * self.span
        result.checks.forbid(self.name, "is in a state that it does not have", number != asked)
        outside = (kw < self.lows[number] - tolerance) | (kw > self.highs[number] + tolerance)
        result.checks.forbid(self.name, "is outside its range of power", outside)
        for which, state in enumerate(states if len(states) > 1 else (), 1):
            state.holding.simulate(result, number == which, self.held_state(result.snapshot, which))
        moved = np.diff(number, prepend=self.state(result.snapshot).state)
        result.checks.forbid(
            self.name, "leaves the order of its states", self.figures.in_order & on & ~np.isin(moved, (0, 1))
        )
        return np.asarray(number)

    def _modulations(self, result: SimulationResult, modulates: Array) -> int:
        so_far = self.state(result.snapshot).modulations + np.cumsum(modulates)
        in_this_use = so_far - np.maximum.accumulate(so_far * self.starting(result))
        if self.figures.modulations is not None:
            result.checks.forbid(
                self.name, "changes its power too often in one use", in_this_use > self.figures.modulations
            )
        return int(in_this_use[-1])

    def _count_uses(self, result: SimulationResult, starts: Array) -> None:
        uses, tallies, grid = self.figures.uses, self.tallies(result.snapshot), result.grid
        so_far = np.append(0, np.cumsum(starts))
        for first, after, before, closes in zip(
            tallies.first, tallies.after, tallies.before, tallies.closes, strict=True
        ):
            count = before + so_far[after] - so_far[first]
            if uses.most is not None and count > max(uses.most, before):
                result.checks.break_rule(self.name, "is used too often", after - 1)
            if uses.least and closes <= grid.end and not (uses.per is None and result.snapshot.open_ended):
                result.checks.shortfall_once(self.too_few, float(uses.least - count), (closes, closes))

    def _settle(self, result: SimulationResult, on: Array, kw: Array) -> None:
        snapshot, figures, hours = result.snapshot, self.figures, result.grid.hours
        state, first_use = self.state(snapshot), self.starting(result).any()
        if figures.variable_cost or figures.fixed_cost:
            fixed = figures.fixed_cost * (first_use and not state.uses)
            variable = figures.variable_cost * float(np.abs(kw) @ hours)
            result.bill.costs["flexibility"] += variable + float(fixed)
        if not figures.markets:
            return
        chosen, departure = result.setpoints[self.name]["market"], result.zeros()
        changed = on & ~self.starting(result) & (np.diff(chosen, prepend=state.market) != 0)
        unknown = (chosen < on) | (chosen > on * len(figures.markets))
        result.checks.forbid(self.name, "is not on one market for the whole use", changed | unknown)
        for number, market in enumerate(figures.markets, 1):
            traded = kw * (chosen == number)
            result.bill.costs[market.name] += float((market.premium(snapshot) * hours) @ traded)
            change = np.diff(traded, prepend=state.power * (state.market == number))
            departure += np.abs(change) * market.within_block(snapshot)
        result.checks.shortfall(self.off_trade, departure)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        """The command is trusted over the measured power, whose noise would count as modulation."""
        on, state = self.last_known(snapshot, measured["on"]), self.state(snapshot)
        actual = {"on": on}
        for name in self.setpoints.keys() - {"on"}:
            reported = np.nan_to_num(measured[name], nan=getattr(state, name))
            actual[name] = on * (commanded[name] if commanded.get("on") else reported)
        return actual

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        return float(self.lows.min()), float(self.highs.max())
