"""Checks a kind's physics as the service uses it: in slices, across a clock jump, and from readings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints
from ehms.domain.soft_constraint import Rank
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import (
    Controllable,
    HoldsStock,
    Measured,
    Stateful,
    TimesItsRuns,
    can_turn_down,
)
from ehms.plugin.state import unmarked_moments
from ehms.plugin.testing.faults import KindError, expect, expect_same
from ehms.series.clock import DAY
from ehms.series.grid import Array, TimeGrid
from ehms.site.site import Site

# A whole week, so that every window and shift lies as before.
_JUMP = 7 * DAY


@dataclass(frozen=True)
class PhysicsChecks:
    site: Site
    assets: list[Asset]

    def slices_equal_the_whole(self, plan: SimulationResult, moment: float) -> SimulationResult:
        """The service simulates a second at a time, so the state must carry all that matters."""
        edges = np.union1d(plan.grid.edges, [moment])
        whole = self._slice(plan, edges, plan.snapshot.states)
        before = self._slice(plan, edges[edges <= moment], plan.snapshot.states)
        rest = self._slice(plan, edges[edges >= moment], before.states)
        for name, values in self._effects(whole).items():
            joined = np.concatenate([self._effects(part).get(name, part.zeros()) for part in (before, rest)])
            expect_same(
                name, "simulation in one piece", values, "one that goes on from the stored state", joined
            )
        uncut = self._slice(plan, plan.grid.edges, plan.snapshot.states)
        costs = before.bill.other_costs + rest.bill.other_costs
        # A cost that follows a level is exact only to within that level's curvature.
        whole_costs, tolerance = uncut.bill.other_costs, 0.02 * abs(costs)
        expect_same("the cost", "simulation in one piece", whole_costs, "two pieces", costs, tolerance)
        # A rule may go by another name once its run began before the grid.
        in_one, in_two = {*self._faults(whole)}, {*self._faults(before), *self._faults(rest)}
        expect(not in_two < in_one, f"the stored state forgets what leads to {sorted(in_one - in_two)}")
        for shortfall in before.checks.shortfalls:
            is_closing = shortfall.constraint.rank == Rank.OUTLOOK
            expect(not is_closing, f"'{shortfall.constraint.key}' must be skipped while `open_ended` is set")
        for asset in self.assets:
            self._reports_levels_at_the_end(asset, before, rest)
            stored = asset.name in before.states
            expect(
                stored or not isinstance(asset, Stateful), f"{asset.name} is Stateful, but leaves no state"
            )
            expect(
                isinstance(asset, Stateful) or not stored, f"{asset.name} leaves a state, but is not Stateful"
            )
        return rest

    def _reports_levels_at_the_end(
        self, asset: Asset, before: SimulationResult, rest: SimulationResult
    ) -> None:
        for name, signal in asset.signals.items():
            if signal.span and isinstance(asset, Measured):
                reported, read = (
                    before.report.outputs[asset.name][name][-1],
                    asset.readings(self._now(rest))[name],
                )
                what, tolerance = f"the level {asset.name}/{name}", signal.span / 200
                expect_same(
                    what, "output for a step's end", reported, "reading at that time", read, tolerance
                )

    def follows_a_backtests_closing_level(self, plan: SimulationResult) -> None:
        for asset in self.assets:
            if isinstance(asset, HoldsStock) and any(signal.span for signal in asset.signals.values()):
                reached, totals = plan.states[asset.name], []
                side, beyond = (
                    ("above", -1.0) if asset.must_be_emptied else ("below", 2 * reached["level"] + 1)
                )
                for level in (reached["level"], beyond):
                    closing = {**plan.states, asset.name: {**reached, "level": level}}
                    checks = self.site.simulate(
                        replace(plan.snapshot, closing=closing), plan.setpoints
                    ).checks
                    totals.append(sum(checks.shortfall_totals.values()))
                expect(totals[0] < totals[1], f"{asset.name} may end {side} its level in `snapshot.closing`")

    def _now(self, rest: SimulationResult) -> SimulationResult:
        return self._slice(rest, rest.grid.start + np.array([0, 1.0]), rest.snapshot.states)

    def survives_a_clock_jump(self, rest: SimulationResult) -> None:
        """Going on with the plan, or dropping it, must come out the same a week later on the clock."""
        snapshot = rest.snapshot
        for asset in (asset for asset in self.assets if isinstance(asset, Stateful)):
            for field in unmarked_moments(
                asset.state(snapshot), rest.grid.start - 366 * DAY, rest.grid.start + 366 * DAY
            ):
                raise KindError(f"{asset.name}: the state's `{field}` must be an Instant or a CalendarTime")
            if type(asset).after_clock_jump is not Stateful.after_clock_jump:
                return  # it keeps some moments on the calendar, so a week later is not the same
        states = self.site.after_clock_jump(snapshot.states, _JUMP)
        later = replace(snapshot, grid=TimeGrid(snapshot.grid.edges + _JUMP), states=states)
        safe = {
            a.name: {n: rest.zeros() + v for n, v in a.safe_setpoints(snapshot).items()}
            for a in self.site.commanded
        }
        for setpoints in (rest.setpoints, safe):
            now, then = self.site.advance(snapshot, setpoints), self.site.advance(later, setpoints)
            for name, values in self._effects(now).items():
                expect_same(name, "simulation", values, "one after a clock jump", self._effects(then)[name])
            expect(
                self._faults(now) == self._faults(then),
                f"a clock jump changes the broken rules from {self._faults(now)} to {self._faults(then)}",
            )

    def can_be_measured_and_shed(self, rest: SimulationResult) -> None:
        now = self._now(rest)
        snapshot, able = now.snapshot, can_turn_down(self.site.assets)
        for asset in (asset for asset in self.assets if isinstance(asset, Measured)):
            name, readings = asset.name, asset.readings(now)
            commanded = {key: float(values[0]) for key, values in now.setpoints.get(name, {}).items()}
            expect(
                asset.signals.keys() <= readings.keys(),
                f"{name} reports no {asset.signals.keys() - readings.keys()}",
            )
            if state := asset.corrected(snapshot, {signal: readings[signal] for signal in asset.signals}):
                states = {**snapshot.states, name: state.model_dump(mode="json")}
                again = asset.readings(self._slice(now, now.grid.edges, states))
                for key, signal in asset.signals.items():
                    other = "state that `corrected` makes of that reading"
                    expect_same(f"{name}/{key}", "plant", readings[key], other, again[key], signal.span / 200)
            if not isinstance(asset, Controllable):
                continue
            expect(
                asset.safe_setpoints(snapshot).keys() == commanded.keys(),
                f"{name}: safe_setpoints must name each setpoint",
            )
            silent = asset.actual(snapshot, dict.fromkeys(asset.signals, np.array([np.nan])), {})
            for setpoint in commanded:
                is_known = np.isfinite(silent.get(setpoint, np.nan)).all()
                expect(is_known, f"{name}: `actual` gives no '{setpoint}' while its signals are unknown")
            measured = {signal: np.array([readings[signal]]) for signal in asset.signals}
            if isinstance(asset, TimesItsRuns):  # while it starts, it does not yet report that it is on
                starting = np.array([commanded["on"] > 0.5])
                actual = asset.actual_from_command(snapshot, measured, commanded, starting, None)
            else:
                actual = asset.actual(snapshot, measured, commanded)
            seen, kw = self.site.advance(snapshot, {**now.setpoints, name: actual}), now.meter.grid_kw
            expect_same(
                "the site's kW",
                "simulation",
                kw,
                f"one of what `actual` makes of {name}'s readings",
                seen.meter.grid_kw,
            )
            if name in able:
                values, shed, _ = able[name].turned_down(snapshot, commanded, 1e9, snapshot.grid.end)
                lower = self.site.advance(
                    snapshot, {**now.setpoints, name: {n: np.array([float(v)]) for n, v in values.items()}}
                )
                saved = float(now.loads.power[name][0] - lower.loads.power[name][0])
                expect(
                    saved >= shed * (1 - 1e-4) - 1e-3,
                    f"{name} claims to shed {shed:g} kW, but sheds {saved:g} kW",
                )

    def _slice(self, plan: SimulationResult, edges: Array, states: dict[str, Any]) -> SimulationResult:
        steps = np.searchsorted(plan.grid.edges, edges[:-1], side="right") - 1

        def on_slice(arrays: Setpoints) -> Setpoints:
            return {asset: {name: v[steps] for name, v in named.items()} for asset, named in arrays.items()}

        series = on_slice(plan.snapshot.series)
        snapshot = replace(plan.snapshot, grid=TimeGrid(edges), states=states, series=series, filled={})
        return self.site.advance(snapshot, on_slice(plan.setpoints))

    def _effects(self, result: SimulationResult) -> dict[str, Array]:
        effects = {f"what flows into {store}": flow for store, flow in result.flows.made.items()}
        effects |= {f"what flows out of {store}": flow for store, flow in result.flows.taken.items()}
        for asset in self.assets:
            effects |= {f"{asset.name}/{name}": v for name, v in result.report.outputs[asset.name].items()}
        return effects

    def _faults(self, result: SimulationResult) -> list[str]:
        """Production is left out, as its deadlines stay on the calendar."""
        names, checks = [asset.name for asset in self.assets], result.checks
        faults = [(broken.asset, broken.rule) for broken in checks.violations]
        missed = (shortfall.constraint for shortfall in checks.shortfalls)
        faults += [
            (constraint.asset, constraint.rule) for constraint in missed if constraint.rank != "production"
        ]
        return sorted({f"{asset}: {rule}" for asset, rule in faults if asset in names})
