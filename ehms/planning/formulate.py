"""From a site and a snapshot to matrices, and from a solution back to setpoints."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.core.guide import Guide
from ehms.core.ledger import Ledger
from ehms.core.model import Model, Variable, formulate
from ehms.core.problem import PolynomialRows, Problem
from ehms.core.snapshot import Setpoints, Snapshot
from ehms.core.wish import Rank, Wish
from ehms.feeder.physics import FEEDER
from ehms.planning.holds import formulate_holds
from ehms.series.grid import Array, held
from ehms.site.site import Site


@dataclass(frozen=True, eq=False)
class Formulation:
    model: Model
    problem: Problem
    first_columns: dict[int, int]

    def columns(self, variable: Variable) -> Array:
        return self.first_columns[variable.id] + np.arange(variable.size)

    @property
    def wishes(self) -> set[Wish]:
        return {slack.wish for slack in self.model.slacks}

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
        worth = np.abs(model.guide.around.price) * model.grid.hours
        kw = model.coarseness_kw + max(model.curve_errors.values(), default=0)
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
            if slack.wish.rank == rank:
                weights[self.columns(slack.variable)] = slack.weights / slack.wish.scale
        return weights

    def tiers(self, ranks: list[Rank]) -> dict[Rank, Array]:
        return {rank: self.shortfall(rank) for rank in ranks}

    def setpoints(self, x: Array) -> Setpoints:
        """Also gives every variable its value."""
        problem = self.problem
        # Rounded as in the published plan, so that what is verified is what is sent.
        x = np.clip(np.where(problem.integer, x.round(), x.round(9)), problem.lower, problem.upper)
        for declared in self.model.variables:
            declared.variable.save_value(x[self.columns(declared.variable)])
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
        misses = defaultdict(float, {wish.key: amount for wish, amount in self.model.conceded.items()})
        for slack in self.model.slacks:
            if (amount := float(x[self.columns(slack.variable)] @ slack.weights)) > 0:
                misses[slack.wish.key] += amount
        return dict(misses)

    def learn(self, ledger: Ledger) -> None:
        for learner in self.model.learners:
            learner(ledger)


def first_guide(site: Site, snapshot: Snapshot) -> Guide:
    """Around the plan in force, with its last step carried on; or else around a plant at rest."""
    unknown, setpoints = np.full(len(snapshot.grid), np.nan), {}
    for asset in site.commanded:
        previous = snapshot.previous.get(asset.name, {})
        safe = asset.safe_setpoints(snapshot)
        setpoints[asset.name] = {
            name: held(previous.get(name, unknown), value) for name, value in safe.items()
        }
    around = site.replay(snapshot, setpoints)
    # Where nothing may be fed in, or it is not paid for, a surplus can be burnt at no cost.
    worthless = (
        around.price <= 0
        if around.export_price is None
        else np.minimum(around.price, around.export_price) <= 0
    )
    return Guide(around, worthless, FEEDER in site.assets)


def formulate_site(site: Site, snapshot: Snapshot, guide: Guide | None = None) -> Formulation:
    model = Model(snapshot, guide or first_guide(site, snapshot))
    for asset in site.assets.values():
        import_module(f"{type(asset).__module__.rpartition('.')[0]}.formulation")
        model.owner = asset.name
        formulate(asset, model)
        formulate_holds(asset, model)
    return _compiled(model)


def _compiled(model: Model) -> Formulation:
    # The zero term gives a column to a variable that no row uses.
    unused = 0 * cp.sum(cp.hstack([declared.variable for declared in model.variables]))
    stated = cp.Problem(cp.Minimize(sum(model.costs) + unused), model.constraints)
    data, _, inverse = stated.get_problem_data(cp.HIGHS)
    cost, first_columns = np.asarray(data["c"], dtype=float), data["param_prob"].var_id_to_col

    def columns(variable: Variable) -> Array:
        return np.asarray(first_columns[variable.id] + np.arange(variable.size))

    lower, upper = np.full(len(cost), -np.inf), np.full(len(cost), np.inf)
    integer, (rounding, priority) = np.zeros(len(cost), bool), np.zeros((2, len(cost)))
    for declared in model.variables:
        own = columns(declared.variable)
        lower[own], upper[own] = declared.lower, declared.upper
        integer[own], rounding[own], priority[own] = declared.integer, declared.rounding, declared.priority
    polynomials = tuple(
        PolynomialRows(
            columns(result),
            polynomial,
            {n: v if isinstance(v, float) else columns(v) for n, v in inputs.items()},
        )
        for result, polynomial, inputs in model.polynomials
    )
    rows = sp.csr_array(data["A"])
    rows.eliminate_zeros()
    row_lower = np.where(np.arange(rows.shape[0]) < data["dims"].zero, data["b"], -np.inf)
    offset = float(inverse[-1][cp.settings.OFFSET])
    pairs = [np.array([columns(binary), columns(leader)]) for binary, leader in model.followers]
    followers = np.hstack([np.zeros((2, 0), int), *pairs])
    problem = Problem(
        cost,
        offset,
        rows,
        row_lower,
        data["b"],
        lower,
        upper,
        integer,
        rounding,
        priority,
        polynomials,
        followers,
    )
    return Formulation(model, problem, first_columns)
