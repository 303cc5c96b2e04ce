"""From a site and a snapshot to matrices, and from a solution back to setpoints."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ehms.domain.linearisation import LinearisationPoint
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Setpoints, Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.feeder.physics import FEEDER
from ehms.milp.affine import Reader, added, stacked
from ehms.milp.problem import PolynomialRows, Problem
from ehms.planning.holds import formulate_holds
from ehms.plugin.asset import Stage
from ehms.plugin.model import Model, Variable, formulate
from ehms.series.grid import Array, held
from ehms.site.site import Site

# Over more steps than this, curves are cut into fewer pieces. The rounds refine them where the plan sits.
_FINE_STEPS, _ROUGHEST = 200, 16


@dataclass(frozen=True, eq=False)
class Formulation:
    model: Model
    problem: Problem
    first_columns: dict[int, int]

    def columns(self, variable: Variable) -> Array:
        return self.first_columns[variable.id] + np.arange(variable.size)

    @property
    def soft_constraints(self) -> set[SoftConstraint]:
        return {slack.constraint for slack in self.model.slacks}

    @property
    def movable(self) -> list[Array]:
        """The setpoints that may have equal optima, which those on a curve have not."""
        straight = [
            named
            for asset, named in self.model.setpoints.items()
            if self.model.curve_errors.get(asset, 0) < 1e-9
        ]
        return [self.columns(variable) for named in straight for variable in named.values()]

    @property
    def coarseness(self) -> float:
        """What one step of every tap and the error of one curve are worth, in money."""
        model = self.model
        worth = np.abs(model.linearisation.around.price) * model.grid.hours
        kw = model.coarseness_kw + max(model.curve_errors.values(), default=0) / model.linearisation.roughness
        return float(worth @ kw + model.price_of_peak * kw.max())

    def columns_of(self, setpoints: Setpoints) -> tuple[Array, Array]:
        """Per column, its value in another plan (NaN if it has none), and its step."""
        values, steps = np.full((2, len(self.problem.cost)), np.nan)
        for declared in self.model.variables:
            steps[self.columns(declared.variable)] = declared.steps
        for asset, named in self.model.setpoints.items():
            for name, variable in named.items():
                values[self.columns(variable)] = setpoints.get(asset, {}).get(name, np.nan)
        for variable, derive in self.model.hints if setpoints else ():
            with suppress(KeyError):  # the other plan is of a site without this asset
                values[self.columns(variable)] = derive(setpoints)
        return values, steps

    def shortfall(self, rank: Rank) -> Array:
        """The objective that weighs all misses of one rank."""
        weights = np.zeros_like(self.problem.cost)
        for slack in self.model.slacks:
            if slack.constraint.rank == rank:
                weights[self.columns(slack.variable)] = slack.weights / slack.constraint.scale
        return weights

    def tiers(self, ranks: list[Rank]) -> dict[Rank, Array]:
        return {rank: self.shortfall(rank) for rank in ranks}

    def assign(self, x: Array) -> None:
        for declared in self.model.variables:
            declared.variable.save_value(x[self.columns(declared.variable)])

    def setpoints(self, x: Array) -> Setpoints:
        """Also gives every variable its value."""
        problem = self.problem
        # Rounded as in the published plan, so that what is verified is what is sent.
        x = np.clip(np.where(problem.integer, x.round(), x.round(9)), problem.lower, problem.upper)
        self.assign(x)
        setpoints: Setpoints = defaultdict(dict)
        for asset, named in self.model.setpoints.items():
            setpoints[asset] = {name: x[self.columns(variable)] for name, variable in named.items()}
        for (asset, name), derive in self.model.derived.items():
            setpoints[asset][name] = np.round(derive(), 9)
        for decode in self.model.decoders:
            for asset, named in decode().items():
                setpoints[asset].update({name: np.round(values, 9) for name, values in named.items()})
        return dict(setpoints)

    def accepted_misses(self, x: Array) -> dict[str, float]:
        """By how much the solution means to miss each soft limit."""
        shortfalls = defaultdict(
            float, {constraint.key: amount for constraint, amount in self.model.conceded.items()}
        )
        for slack in self.model.slacks:
            if (amount := float(x[self.columns(slack.variable)] @ slack.weights)) > 0:
                shortfalls[slack.constraint.key] += amount
        return dict(shortfalls)

    def learn(self, result: SimulationResult) -> None:
        for learner in self.model.refiners:
            learner(result)


def first_linearisation(site: Site, snapshot: Snapshot) -> LinearisationPoint:
    """Around the plan in force, with its last step carried on; or else around a plant at rest."""
    unknown, setpoints = np.full(len(snapshot.grid), np.nan), {}
    for asset in site.commanded:
        previous = snapshot.previous.get(asset.name, {})
        safe = asset.safe_setpoints(snapshot)
        setpoints[asset.name] = {
            name: held(previous.get(name, unknown), value) for name, value in safe.items()
        }
    around = site.simulate(snapshot, setpoints)
    # Where nothing may be fed in, or it is not paid for, a surplus can be burnt at no cost.
    worthless = (
        around.price <= 0
        if around.export_price is None
        else np.minimum(around.price, around.export_price) <= 0
    )
    return LinearisationPoint(
        around,
        worthless,
        FEEDER in site.assets,
        roughness=min(max(len(snapshot.grid) / _FINE_STEPS, 1) ** 2, _ROUGHEST),
    )


def formulate_site(
    site: Site, snapshot: Snapshot, linearisation: LinearisationPoint | None = None
) -> Formulation:
    model = Model(snapshot, linearisation or first_linearisation(site, snapshot))
    for asset in site.assets.values():
        import_module(f"{type(asset).__module__.rpartition('.')[0]}.formulation")
        model.owner = asset.name
        formulate(asset, model)
        formulate_holds(asset, model)
    return _compiled(model, {name for name, own in site.assets.items() if own.stage >= Stage.FEEDER})


def _compiled(model: Model, shared_assets: set[str]) -> Formulation:
    firsts = np.cumsum([0, *(declared.variable.size for declared in model.variables)]).tolist()
    first_columns = {own.variable.id: first for own, first in zip(model.variables, firsts, strict=False)}
    read = Reader(first_columns)
    objective = added([read(cost) for cost in model.costs], 1)
    cost = np.bincount(objective.columns, objective.values, firsts[-1]).astype(float)

    def columns(variable: Variable) -> Array:
        return np.asarray(first_columns[variable.id] + np.arange(variable.size))

    lower, upper = np.full(len(cost), -np.inf), np.full(len(cost), np.inf)
    shared = np.zeros(len(cost), bool)
    integer, (rounding, priority) = np.zeros(len(cost), bool), np.zeros((2, len(cost)))
    for declared in model.variables:
        own = columns(declared.variable)
        lower[own], upper[own] = declared.lower, declared.upper
        shared[own] = declared.owner in shared_assets or bool(np.any(declared.rounding))
        integer[own], rounding[own], priority[own] = declared.integer, declared.rounding, declared.priority
    polynomials = tuple(
        PolynomialRows(
            columns(result),
            polynomial,
            {n: v if isinstance(v, float) else columns(v) for n, v in inputs.items()},
        )
        for result, polynomial, inputs in model.polynomials
    )
    excesses = stacked([read(rule.expr) for rule in model.constraints])
    rows, row_upper = excesses.matrix(len(cost)), -excesses.constant
    rows.eliminate_zeros()
    equalities = [isinstance(rule, cp.constraints.Equality) for rule in model.constraints]
    sizes = [rule.size for rule in model.constraints]
    row_lower = np.where(np.repeat(equalities, sizes), row_upper, -np.inf)
    deferred = np.repeat([rule.id in model.deferred for rule in model.constraints], sizes)
    offset = float(objective.constant[0])
    pairs = [np.array([columns(binary), columns(leader)]) for binary, leader in model.followers]
    followers = np.hstack([np.zeros((2, 0), int), *pairs])
    problem = Problem(
        cost,
        offset,
        rows,
        row_lower,
        row_upper,
        lower,
        upper,
        integer,
        rounding,
        priority,
        _lines(rows, shared, integer & ~np.isin(np.arange(len(cost)), followers[0])),
        deferred,
        polynomials,
        followers,
    )
    return Formulation(model, problem, first_columns)


def _lines(rows: Any, shared: Array, decides: Array) -> Array:
    """Columns that are tied by more than the meter. Those with nothing to decide serve all the others."""
    own = rows[abs(rows) @ shared == 0]
    graph = (
        sp.block_array([[None, own.T], [own, None]], format="csr")
        if own.shape[0]
        else sp.eye_array(len(shared))
    )
    labels = connected_components(graph, directed=False)[1][: len(shared)]
    return np.where(np.isin(labels, labels[decides & ~shared]), labels, -1)
