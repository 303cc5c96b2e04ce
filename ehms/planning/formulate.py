"""From a site and a snapshot to matrices, and from a solution back to setpoints."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module

import numpy as np

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import DEFAULT_PRIORITY, Rank, SoftConstraint, Tier
from ehms.feeder.physics import FEEDER
from ehms.milp.model import Variable
from ehms.milp.problem import Problem
from ehms.milp.search.primal_heuristic import PrimalHeuristic
from ehms.milp.solvers import Solver
from ehms.planning.holds import formulate_holds
from ehms.planning.stock_prices import disposal_costs, replacement_costs
from ehms.plugin.asset import Stage
from ehms.plugin.capabilities import StoresPower
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array, held
from ehms.site.site import Site

# Over more steps than this, curves are cut into fewer pieces. Later rounds refine them near the plan's rates.
_FINE_STEPS = 200
# However long the horizon, the error allowed to a curve's pieces grows by no more than this factor.
_MOST_ERROR_FACTOR = 16
# A smaller value is a zero that the solver has missed, such as the rate of a machine that is off.
_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Formulation:
    model: Model
    problem: Problem
    prices: dict[SoftConstraint, float] = field(default_factory=dict)
    """The constraints whose shortfall is a part of the cost and not of a rank, each with its price."""

    def with_priced_stocks(self, site: Site) -> "Formulation":
        """A stock that costs nothing to replace keeps its rank, since no price would keep it up."""
        run, cost, prices = self.model.linearisation.around, self.problem.cost.copy(), {}
        to_replace, to_dispose = replacement_costs(site, run), disposal_costs(site, run)
        for slack in self.model.slacks:
            costs = to_dispose if slack.is_surplus else to_replace
            if (price := slack.premium * costs.get(slack.constraint.asset, 0.0)) > 0:
                prices[slack.constraint] = cost[self.columns(slack.variable)] = price
        return Formulation(self.model, replace(self.problem, cost=cost), prices)

    def penalty(self, accepted: Mapping[str, float]) -> float:
        """The price of these shortfalls, which is a part of the objective but not of the bill."""
        return sum(price * accepted.get(constraint.key, 0.0) for constraint, price in self.prices.items())

    def columns(self, variable: Variable) -> Array:
        return self.model.milp.columns(variable)

    @property
    def soft_constraints(self) -> set[SoftConstraint]:
        return {slack.constraint for slack in self.model.slacks}

    @property
    def ranked_constraints(self) -> set[SoftConstraint]:
        """The soft constraints whose shortfall counts in its rank, and has no price."""
        return self.soft_constraints - self.prices.keys()

    @property
    def movable(self) -> list[Array]:
        """The columns of the setpoints that tie-breaking may move: those of assets without a bent curve."""
        straight = [
            named
            for asset, named in self.model.setpoints.items()
            if self.model.approximation.curve_errors.get(asset, 0) < 1e-9
        ]
        return [self.columns(variable) for named in straight for variable in named.values()]

    @property
    def switches(self) -> list[Array]:
        """For each asset, the columns of the integers that tell its state, as rows over the steps."""
        found = []
        setpoints, states = self.model.setpoints, self.model.decoding.states
        for asset in dict.fromkeys([*setpoints, *states]):
            rows = map(self.columns, (*setpoints.get(asset, {}).values(), *states.get(asset, ())))
            if integers := [columns for columns in rows if self.problem.integer[columns].any()]:
                found.append(np.concatenate(integers).reshape(-1, len(self.model.grid)))
        return found

    @property
    def coarseness(self) -> float:
        """What one step of every tap and the error of one curve are worth, in money."""
        model = self.model
        worth = np.abs(model.linearisation.around.bill.price) * model.grid.hours
        kw = (
            model.approximation.tap_step_kw
            + max(model.approximation.curve_errors.values(), default=0)
            / model.linearisation.curve_error_factor
        )
        return float(worth @ kw + model.approximation.price_of_peak * kw.max())

    def columns_of(self, setpoints: Setpoints) -> tuple[Array, Array]:
        """Per column, its value in another plan (NaN if it has none), and its step."""
        values, steps = np.full((2, len(self.problem.cost)), np.nan)
        for block in self.model.milp.variables:
            steps[self.columns(block.variable)] = block.steps
        for asset, named in self.model.setpoints.items():
            for name, variable in named.items():
                values[self.columns(variable)] = setpoints.get(asset, {}).get(name, np.nan)
        for variable, derive in self.model.decoding.hints if setpoints else ():
            with suppress(KeyError):  # the other plan is of a site without this asset
                values[self.columns(variable)] = derive(setpoints)
        return values, steps

    def at_rest(self, site: Site) -> Array:
        """Like `columns_of`, for a plan of safe setpoints."""
        snapshot = self.model.snapshot
        setpoints = {
            asset.name: {
                name: np.full(len(snapshot.grid), float(value))
                for name, value in asset.safe_setpoints(snapshot).items()
            }
            for asset in site.commanded
        }
        return self.columns_of(setpoints)[0]

    def proposed(self) -> Array:
        """Like `columns_of`, for what the assets propose."""
        values = np.full(len(self.problem.cost), np.nan)
        for propose in self.model.decoding.proposals:
            for variable, proposal in propose():
                values[self.columns(variable)] = proposal
        return values

    def heuristic(
        self, site: Site, solver: Solver, previous: Setpoints, time_budget: float
    ) -> PrimalHeuristic:
        model = self.model
        worth = np.abs(model.linearisation.around.bill.price) * model.grid.hours
        return PrimalHeuristic(
            solver,
            *self.columns_of(previous),
            time_budget,
            self.proposed,
            partial(self.at_rest, site),
            money=max(float(worth @ np.abs(model.meter.grid_range).max(axis=0)), 1.0),
        )

    def shortfall(self, rank: Rank, priority: int | None = None) -> Array:
        """The objective that weighs all shortfalls of one rank, or of one priority within it."""
        weights = np.zeros_like(self.problem.cost)
        for slack in self.model.slacks:
            is_chosen = slack.constraint.rank == rank and priority in (None, slack.constraint.priority)
            if is_chosen and slack.constraint not in self.prices:
                weights[self.columns(slack.variable)] = slack.weights / slack.constraint.scale
        return weights

    def shortfall_weights(self, ranks: list[Rank]) -> dict[Tier, Array]:
        """The objectives, most important first."""
        tiers = {(rank, DEFAULT_PRIORITY) for rank in ranks} | {soft.tier for soft in self.soft_constraints}
        return {tier: self.shortfall(*tier) for rank in ranks for tier in sorted(tiers) if tier[0] == rank}

    def setpoints(self, x: Array) -> Setpoints:
        """The setpoints of a solution. This also gives every variable its value."""
        problem = self.problem
        # Rounded as in the published plan, so that what is verified is what is sent.
        x = np.where(problem.integer | (np.abs(x) < _NOISE), x.round(), x.round(9))
        x = np.clip(x, problem.lower, problem.upper)
        self.model.milp.assign(x)
        setpoints: Setpoints = defaultdict(dict)
        for asset, named in self.model.setpoints.items():
            setpoints[asset] = {name: x[self.columns(variable)] for name, variable in named.items()}
        for (asset, name), derive in self.model.decoding.derived.items():
            setpoints[asset][name] = np.round(derive(), 9)
        for decode in self.model.decoding.decoders:
            for asset, named in decode().items():
                setpoints[asset].update({name: np.round(values, 9) for name, values in named.items()})
        return dict(setpoints)

    def accepted_shortfalls(self, x: Array) -> dict[str, float]:
        """The shortfall that the solution plans for, by the key of its soft constraint."""
        shortfalls = defaultdict(
            float,
            {constraint.key: amount for constraint, amount in self.model.approximation.conceded.items()},
        )
        for slack in self.model.slacks:
            if (amount := float(x[self.columns(slack.variable)] @ slack.weights)) > 0:
                shortfalls[slack.constraint.key] += amount
        return dict(shortfalls)

    def learn(self, result: SimulationResult) -> None:
        """Compare the solution with its simulation, so that the next round's model is closer to it."""
        for refine in self.model.approximation.refiners:
            refine(result)


def first_linearisation(site: Site, snapshot: Snapshot) -> LinearisationPoint:
    """The first round linearises around the plan in force, with its last step held, or a plant at rest."""
    unknown, setpoints = np.full(len(snapshot.grid), np.nan), {}
    for asset in site.commanded:
        previous = snapshot.previous.get(asset.name, {})
        safe = asset.safe_setpoints(snapshot)
        setpoints[asset.name] = {
            name: held(previous.get(name, unknown), value) for name, value in safe.items()
        }
    around = site.simulate(snapshot, setpoints)
    return LinearisationPoint(
        around,
        _pays_to_consume(site, around),
        FEEDER in site.assets,
        curve_error_factor=min(max(len(snapshot.grid) / _FINE_STEPS, 1) ** 2, _MOST_ERROR_FACTOR),
    )


def _pays_to_consume(site: Site, around: SimulationResult) -> Array:
    """The steps with no positive price, and those in which there may be a surplus that is not paid for.

    A battery has one only ahead of a negative price, since it gains from being empty by then.
    """
    price, snapshot = around.bill.price, around.snapshot
    if around.bill.export_price is None:
        return price <= 0
    is_ahead = np.logical_or.accumulate(price[::-1] < 0)[::-1]
    least_kw = site.meter.unexplained_kw(snapshot) + sum(
        asset.power_range(snapshot)[0] * (is_ahead | (not isinstance(asset, StoresPower)))
        for asset in site.meter.assets
    )
    return np.asarray((price <= 0) | ((around.bill.export_price <= 0) & (least_kw < 0)))


def formulate_site(
    site: Site, snapshot: Snapshot, linearisation: LinearisationPoint | None = None
) -> Formulation:
    model = Model(snapshot, linearisation or first_linearisation(site, snapshot))
    for asset in site.assets.values():
        import_module(f"{type(asset).__module__.rpartition('.')[0]}.formulation")
        with model.milp.owned_by(asset.name):
            formulate(asset, model)
            formulate_holds(asset, model)
    site_wide = {name for name, asset in site.assets.items() if asset.stage >= Stage.FEEDER}
    return Formulation(model, model.milp.problem(site_wide))
