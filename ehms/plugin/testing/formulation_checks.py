"""Checks that a kind's formulation and its physics agree: on what is allowed, and on what follows from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import PACE, Rank
from ehms.milp.deadline import Deadline
from ehms.milp.problem import Problem
from ehms.milp.solvers import Effort, highs
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import Formulation, formulate_site
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import Electrical, WorksInLots, can_turn_down, headline, trends
from ehms.plugin.testing.faults import KindError, expect, expect_same, listed, stage
from ehms.series.grid import Array, TimeGrid
from ehms.site.site import Site
from ehms.tariff.energy.physics import ENERGY

# A solve that has not ended by then has met a site far too large for this check.
_EFFORT = Effort(seconds=600.0)
# Where a changed setpoint is put, from 0 at its lower bound to 1 at its upper. Some lie outside.
_POSITIONS = (-0.1, 0.0, 0.05, 0.3, 0.6, 0.9, 1.0, 1.0, 1.0, 1.1)


@dataclass(frozen=True)
class FormulationChecks:
    site: Site
    assets: list[Asset]
    random: np.random.Generator

    def snapshot(self, now: float, states: dict[str, Any], step: float | None = None) -> Snapshot:
        control = self.site.control
        grid = TimeGrid.covering(now, step or control.step, control.horizon, self.site.zone)
        snapshot = self.site.snapshot(grid, states)
        # Some prices are negative, which tempts a loose formulation to invent consumption.
        snapshot.series[ENERGY]["price"] = self.random.uniform(-0.1, 0.4, len(grid)).round(3)
        return snapshot

    def plan(self, snapshot: Snapshot) -> SimulationResult:
        plan = make_plan(self.site, snapshot, Options(gap=0.01, time_limit=_EFFORT.seconds))
        for asset in self.assets:
            known = {*asset.setpoints, *plan.steps[0].expected.get(asset.name, {})}
            shown = {*headline(asset), *(trend.signal for trend in trends(asset))}
            expect(shown <= known, f"{asset.name} shows {shown - known}, which is not among its outputs")
        return self.site.simulate(snapshot, plan.setpoints())

    def extreme_plan(self, snapshot: Snapshot) -> SimulationResult:
        """Random rewards drive the model to its edges, where the physics must agree with it."""
        formulation = formulate_site(self.site, snapshot)
        model, size = formulation.model, len(snapshot.grid)
        if model.approximation.refiners:  # its first round is not meant to pass the verifier
            return self.plan(snapshot)
        power = model.total([model.loads.power.get(asset.name, 0) for asset in self.assets])
        moved = [power, *(variable for named in model.setpoints.values() for variable in named.values())]
        reward = sum(10 * (self.random.normal(size=size) + self.random.normal()) @ terms for terms in moved)
        model.add_cost(reward)
        formulation = replace(formulation, problem=model.milp.problem(()))
        x = solve_auxiliary(self.site, formulation, highs, 0.0, Deadline(_EFFORT.seconds))
        if x is None:
            raise KindError("the formulation has no solution; whatever the past can rule out must be soft")
        setpoints = formulation.setpoints(x)
        integers = np.flatnonzero(formulation.problem.integer)
        columns = np.concatenate([integers, *formulation.movable])
        held = formulation.problem.fixing(
            columns, np.where(formulation.problem.integer, x.round(), x)[columns]
        )
        with stage(f"with the setpoints {self._listed(setpoints)}"):
            polished = self._solved(formulation, held)
            return self._agreed(formulation, x if polished is None else polished, reward)

    def changed(self, plan: SimulationResult) -> Setpoints:
        """The plan's setpoints, with one asset's held at random values for a while, whatever its rules."""
        setpoints = {asset: dict(named) for asset, named in plan.setpoints.items()}
        model = formulate_site(self.site, plan.snapshot).model
        bounds = {block.variable.id: (block.lower, block.upper) for block in model.milp.variables}
        names = [asset.name for asset in self.assets if model.setpoints.get(asset.name)]
        if not (names := names or [name for name, variables in model.setpoints.items() if variables]):
            return setpoints
        name, steps = names[self.random.integers(len(names))], np.arange(len(plan.grid))
        first, last = np.sort(self.random.integers(-len(steps) // 2, 3 * len(steps) // 2, size=2))
        during, position = (
            (steps >= min(first, steps[-1])) & (steps <= max(last, 0)),
            self.random.choice(_POSITIONS),
        )
        for key, variable in model.setpoints[name].items():
            low, high = np.min(bounds[variable.id][0]), np.max(bounds[variable.id][1])
            value, kind = low + position * (high - low), self.site.assets[name].setpoints[key].kind
            value = (
                float(position > 0) if kind == "boolean" else np.round(value) if kind == "integer" else value
            )
            if np.isfinite(value):
                setpoints[name][key] = np.where(during, value, setpoints[name][key])
        return setpoints

    def judge_alike(self, snapshot: Snapshot, setpoints: Setpoints) -> None:
        """Given setpoints must be allowed by both sides or by neither."""
        formulation = formulate_site(self.site, snapshot)
        approximation = formulation.model.approximation
        if approximation.refiners or approximation.restricted or self.site.having(WorksInLots):
            return  # such a model leaves out some lawful plans on purpose
        values = formulation.columns_of(setpoints)[0]
        known = np.flatnonzero(~np.isnan(values))
        fixed = formulation.problem.fixing(known, values[known])
        is_in_bounds = np.allclose(fixed.lower[known], values[known], rtol=0, atol=1e-7)
        with stage(f"with the setpoints {self._listed(setpoints)}"):
            if is_in_bounds and (x := self._solved(formulation, fixed)) is not None:
                self._agreed(formulation, x, 0.0)
                return
            soft = {constraint.key: np.inf for constraint in formulation.soft_constraints}
            try:
                result = verify(self.site, snapshot, setpoints, soft)
            except VerificationError:
                return
            raise KindError(
                "the physics accepts them, but the formulation rules them out. Either the physics lacks a "
                "rule, or the formulation has a wrong sign, bound or row. "
                f"The physics gives {self._outputs(result)}"
            )

    def _solved(self, formulation: Formulation, problem: Problem) -> Array | None:
        """With the least shortfall, and then at the least cost."""
        weights = np.sum(list(formulation.shortfall_weights(self.site.ranks).values()), axis=0)
        if (x := highs.solve(problem.minimising(weights), _EFFORT).x) is None:
            return None
        slacks = np.flatnonzero(weights)
        cheapest = highs.solve(problem.fixing(slacks, x[slacks]), _EFFORT).x
        return x if cheapest is None else cheapest

    def _agreed(self, formulation: Formulation, x: Array, reward: Any) -> SimulationResult:
        """Simulate a solution, and compare all that both sides work out."""
        model, names = formulation.model, [asset.name for asset in self.assets]
        setpoints, accepted = formulation.setpoints(x), formulation.accepted_shortfalls(x)
        result = self.site.simulate(model.snapshot, setpoints)
        variables = {
            block.name: block.variable.value for block in model.milp.variables if block.owner in names
        }
        with stage(
            after=f"The formulation has {listed(variables)}. The physics gives {self._outputs(result)}"
        ):
            simulated = result.zeros() + sum(result.loads.power.get(name, 0) for name in names)
            power = model.value(model.total([model.loads.power.get(name, 0) for name in names]))
            expect_same("the power in kW", "formulation", power, "physics", simulated)
            for side, terms in (("into", model.flows.made), ("out of", model.flows.taken)):
                flows = result.flows.made if side == "into" else result.flows.taken
                for store in {*terms, *flows}:
                    flow = model.value(model.total(terms[store]))
                    expect_same(f"the flow {side} {store}", "formulation", flow, "physics", flows[store])
            totals = {constraint.key: total for constraint, total in result.checks.shortfall_totals.items()}
            for constraint in {*formulation.soft_constraints, *result.checks.shortfall_totals}:
                # A pace or a margin is an aim of the planner, of which the physics need know nothing.
                is_aim = constraint.rule.startswith(PACE) or (
                    constraint.rank == Rank.MARGIN and constraint.key not in totals
                )
                if constraint.asset in names and not is_aim:
                    amounts = accepted.get(constraint.key, 0.0), totals.get(constraint.key, 0.0)
                    expect_same(
                        f"the shortfall '{constraint.key}'", "formulation", amounts[0], "physics", amounts[1]
                    )
            verify(self.site, model.snapshot, setpoints, accepted)
            cost = formulation.problem.objective(x) - float(model.value(reward))
            lines = f"physics, whose lines are {listed(result.bill.costs)}"
            expect_same("the bill", "formulation", cost, lines, result.bill.total)
            self._within_ratings(result)
            self._same_headroom(formulation, result)
        return result

    def _within_ratings(self, result: SimulationResult) -> None:
        for asset in self.assets:
            if isinstance(asset, Electrical) and asset.name in result.loads.power:
                kw = result.loads.power[asset.name]
                rated = np.clip(kw, *asset.power_range(result.snapshot))
                expect_same(f"{asset.name}'s kW", "physics", kw, "power_range", rated)
        for rating, lots in (("most_made", result.flows.added), ("most_taken", result.flows.removed)):
            for store in (store for store, amounts in lots.items() if amounts.any()):
                is_declared = any(store in getattr(a, rating) for a in self.site.having(WorksInLots).values())
                expect(is_declared, f"{store} has lots, but no WorksInLots asset has it in `{rating}`")

    def _same_headroom(self, formulation: Formulation, result: SimulationResult) -> None:
        """The model may count on less headroom than there is, but never on more."""
        model = formulation.model
        for name, asset in can_turn_down(self.site.assets).items():
            if asset in self.assets:
                is_noted = name in model.loads.headroom and name in result.loads.headroom
                expect(is_noted, f"{name} can turn down, so both sides must note its `loads.headroom`")
                kw = result.zeros() + model.value(model.loads.headroom[name])
                least = np.minimum(kw, result.loads.headroom[name])
                expect_same(f"{name}'s headroom in kW", "formulation", kw, "physics", least)

    def _listed(self, setpoints: Setpoints) -> str:
        names = [asset.name for asset in self.assets if asset.name in setpoints] or setpoints
        return listed({f"{name}.{key}": values for name in names for key, values in setpoints[name].items()})

    def _outputs(self, result: SimulationResult) -> str:
        return self._listed(result.report.outputs)
