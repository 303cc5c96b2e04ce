"""From a site and a snapshot to matrices, and from a solution back to setpoints."""

from collections import defaultdict
from dataclasses import dataclass
from importlib import import_module

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.core.model import Model, formulate
from ehms.core.problem import Problem
from ehms.core.snapshot import Setpoints, Snapshot
from ehms.core.wish import Rank, Wish
from ehms.series.grid import Array
from ehms.site.site import Site


@dataclass(frozen=True, eq=False)
class Formulation:
    problem: Problem
    setpoint_columns: dict[tuple[str, str], Array]
    slacks: list[tuple[Wish, Array, Array]]
    """Each soft limit with the columns and the weights of its miss."""

    def shortfall(self, rank: Rank) -> Array:
        """The objective that weighs all misses of one rank."""
        weights = np.zeros_like(self.problem.cost)
        for wish, columns, hours in self.slacks:
            if wish.rank == rank:
                weights[columns] = hours / wish.scale
        return weights

    def setpoints(self, x: Array) -> Setpoints:
        problem = self.problem
        # Rounded as in the published plan, so that what is verified is what is sent.
        x = np.clip(np.where(problem.integer, x.round(), x.round(9)), problem.lower, problem.upper)
        setpoints: Setpoints = defaultdict(dict)
        for (asset, name), columns in self.setpoint_columns.items():
            setpoints[asset][name] = x[columns]
        return dict(setpoints)

    def accepted_misses(self, x: Array) -> dict[str, float]:
        """By how much the solution means to miss each soft limit."""
        misses: dict[str, float] = defaultdict(float)
        for wish, columns, hours in self.slacks:
            if (amount := float(x[columns] @ hours)) > 0:
                misses[wish.key] += amount
        return dict(misses)


def formulate_site(site: Site, snapshot: Snapshot) -> Formulation:
    model = Model(snapshot)
    for asset in site.assets.values():
        import_module(f"{type(asset).__module__.rpartition('.')[0]}.formulation")
        formulate(asset, model)
    problem, columns = _matrices(model)
    return Formulation(
        problem,
        {
            (asset, name): columns[variable.id]
            for asset, variables in model.setpoints.items()
            for name, variable in variables.items()
        },
        [(slack.wish, columns[slack.variable.id], slack.weights) for slack in model.slacks],
    )


def _matrices(model: Model) -> tuple[Problem, dict[int, Array]]:
    # The zero term gives a column to a variable that no row uses.
    unused = sum(0 * cp.sum(declared.variable) for declared in model.variables)
    stated = cp.Problem(cp.Minimize(sum(model.costs) + unused), model.constraints)
    data, _, inverse = stated.get_problem_data(cp.HIGHS)
    cost, equalities = np.asarray(data["c"], dtype=float), data["dims"].zero
    first_columns = data["param_prob"].var_id_to_col

    lower, upper, integer = np.full(len(cost), -np.inf), np.full(len(cost), np.inf), np.zeros(len(cost), bool)
    columns = {}
    for declared in model.variables:
        variable = declared.variable
        own = columns[variable.id] = first_columns[variable.id] + np.arange(variable.size)
        lower[own], upper[own], integer[own] = declared.lower, declared.upper, declared.integer
    rows = sp.csr_array(data["A"])
    rows.eliminate_zeros()
    row_lower = np.where(np.arange(rows.shape[0]) < equalities, data["b"], -np.inf)
    offset = float(inverse[-1][cp.settings.OFFSET])
    return Problem(cost, offset, rows, row_lower, data["b"], lower, upper, integer), columns
