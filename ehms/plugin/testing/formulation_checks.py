"""Checks that a kind's formulation and its physics agree, on plans, power, the bill and the ratings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Effort, highs
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import formulate_site
from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.planning.verify import VerificationError, verify
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import (
    Electrical,
    WorksInLots,
    headline,
    trends,
)
from ehms.plugin.testing.faults import KindError, expect, expect_same
from ehms.series.grid import TimeGrid
from ehms.site.site import Site
from ehms.tariff.energy.physics import ENERGY

# A solve that has not ended by then has met a site far too large for this check.
_SECONDS = 600.0


@dataclass(frozen=True)
class FormulationChecks:
    site: Site
    assets: list[Asset]
    random: np.random.Generator

    def snapshot(self, now: float, states: dict[str, Any], step: float | None = None) -> Snapshot:
        grid = TimeGrid.covering(
            now, step or self.site.control.step, self.site.control.horizon, self.site.zone
        )
        snapshot = self.site.snapshot(grid, states)
        # Some prices are negative, which tempts a loose formulation to invent consumption.
        snapshot.series[ENERGY]["price"] = self.random.uniform(-0.1, 0.4, len(grid)).round(3)
        return snapshot

    def plan(self, snapshot: Snapshot) -> SimulationResult:
        plan = make_plan(self.site, snapshot, Options(gap=0.01, time_limit=_SECONDS))
        for asset in self.assets:
            known = {*asset.setpoints, *plan.steps[0].expected.get(asset.name, {})}
            shown = {*headline(asset), *(trend.signal for trend in trends(asset))}
            expect(shown <= known, f"{asset.name} shows {shown - known}, which is not among its outputs")
        return self.site.simulate(snapshot, plan.setpoints())

    def extreme_plans(self, snapshot: Snapshot, count: int = 2) -> list[SimulationResult]:
        """Random rewards drive the model to its edges, where the physics must agree with it."""
        results = []
        for _ in range(count):
            formulation = formulate_site(self.site, snapshot)
            model, size = formulation.model, len(snapshot.grid)
            if model.approximation.refiners:  # its first round is not meant to pass the verifier
                return [self.plan(snapshot)]
            names = [asset.name for asset in self.assets]
            power = model.total([model.loads.power[name] for name in names if name in model.loads.power])
            moved = [power, *(v for named in model.setpoints.values() for v in named.values())]
            reward = sum(
                10 * (self.random.normal(size=size) + self.random.normal()) @ terms for terms in moved
            )
            model.add_cost(reward)
            formulation = replace(formulation, problem=model.milp.problem(()))
            x = solve_auxiliary(self.site, formulation, highs, 0.0, Deadline(_SECONDS))
            if x is None:
                raise KindError(
                    "the formulation has no solution; make the rules that the past can rule out soft"
                )
            integers = np.flatnonzero(formulation.problem.integer)
            slacks = np.flatnonzero(sum(formulation.shortfall(rank) for rank in self.site.ranks))
            held = formulation.problem.fixing(integers, x[integers].round()).fixing(slacks, x[slacks])
            x = x if (polished := highs.solve(held, Effort(_SECONDS)).x) is None else polished
            result = verify(self.site, snapshot, formulation.setpoints(x), formulation.accepted_shortfalls(x))
            simulated = result.zeros() + sum(result.loads.power.get(name, 0) for name in names)
            expect_same("the power in kW", "formulation", model.value(power), "physics", simulated)
            cost = formulation.problem.objective(x) - float(model.value(reward))
            expect_same("the bill", "formulation", np.array([cost]), "physics", np.array([result.bill.total]))
            self._within_ratings(result)
            results.append(result)
        return results

    def _within_ratings(self, result: SimulationResult) -> None:
        for asset in self.assets:
            if isinstance(asset, Electrical) and asset.name in result.loads.power:
                kw = result.loads.power[asset.name]
                expect_same(
                    f"{asset.name}'s kW",
                    "physics",
                    kw,
                    "power_range",
                    np.clip(kw, *asset.power_range(result.snapshot)),
                )
        for rating, lots in (("most_made", result.flows.added), ("most_taken", result.flows.removed)):
            for store in (store for store, amounts in lots.items() if amounts.any()):
                is_declared = any(store in getattr(a, rating) for a in self.site.having(WorksInLots).values())
                expect(is_declared, f"{store} has lots, but no WorksInLots asset has it in `{rating}`")

    def model_allows_what_physics_does(self, snapshot: Snapshot, plans: list[SimulationResult]) -> None:
        """Splices of two plans that the physics accepts must be open to the model, at the same cost."""
        formulation = formulate_site(self.site, snapshot)
        approximation = formulation.model.approximation
        if approximation.refiners or approximation.restricted or self.site.having(WorksInLots):
            return  # such a model leaves out some lawful plans on purpose
        anything = {constraint.key: np.inf for constraint in formulation.soft_constraints}
        for _ in range(4 * len(snapshot.grid)):
            first, second = (plans[index].setpoints for index in self.random.integers(len(plans), size=2))
            is_first = np.arange(len(snapshot.grid)) < self.random.integers(len(snapshot.grid))
            spliced = {
                a: {n: np.where(is_first, v, second[a][n]) for n, v in first[a].items()} for a in first
            }
            try:
                bill = verify(self.site, snapshot, spliced, anything).bill.total
            except VerificationError:
                continue
            values = formulation.columns_of(spliced)[0]
            known, problem = np.flatnonzero(~np.isnan(values)), formulation.problem
            fixed = problem.fixing(known, values[known])
            x = highs.solve(fixed, Effort(_SECONDS)).x
            shown = {a.name: {n: v.tolist() for n, v in spliced.get(a.name, {}).items()} for a in self.assets}
            is_open = x is not None and np.allclose(fixed.lower[known], values[known], atol=1e-6)
            expect(is_open, f"the physics accepts setpoints that the formulation rules out: {shown}")
            if x is not None and problem.objective(x) > bill:
                expect_same(
                    "the bill", "formulation", np.array([problem.objective(x)]), "physics", np.array([bill])
                )
