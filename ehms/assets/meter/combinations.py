"""Valid inequalities that tell the LP relaxation which machines fit under a power cap together.

They cut off no plan. Without them the relaxation fills the cap with a fraction of one more machine, and the
rounding that follows can cost several per cent.

Machines of equal least power form a group g. A combination c says how many of each group run, and has a
weight between 0 and 1 in each step. Only maximal combinations are listed: those that just fit.

    fit_N.weights   Σ weight_c ≤ 1
    fit_N.group_G   running_g ≤ Σ count_cg · weight_c + size_g · excess / least_excess

`least_excess` is by how much the lightest combination that does not fit passes the cap. Steps in which the
same combinations fit share a number N.
"""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.milp.model import Expression, Variable
from ehms.plugin.model import Model
from ehms.series.grid import Array

# Only this many of the heaviest machines are looked at, since n machines have up to 2^n combinations.
_MOST_MACHINES = 8
# Each combination costs a column in every step. While there are more than this, a machine is left out.
_MOST_COMBINATIONS = 20
# A combination that is over by less than this share counts as fitting, which keeps the coefficients small.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Machines:
    """The machines behind a meter, and what that meter reads of them."""

    least_running: list[tuple[Variable, float]]
    least_kw: Array
    """Its reading with all of them off."""
    per_kw: float

    @classmethod
    def of_site(cls, model: Model) -> "Machines":
        return cls(model.loads.least_running, model.meter.least_kw, model.meter.per_kw)


@dataclass(frozen=True, eq=False)
class _Groups:
    """Machines of equal least power, of which only the number that run matters."""

    kw: Array
    running: list[Expression]
    sizes: Array
    counts: Array
    """Each row is a combination: how many machines of each group run."""

    @classmethod
    def of(cls, model: Model, machines: Machines, most: int) -> "_Groups":
        heaviest = sorted(machines.least_running, key=lambda machine: -machine[1])[:most]
        kw, sizes = np.unique([least_kw for _, least_kw in heaviest], return_counts=True)
        running = [model.total([on for on, least_kw in heaviest if least_kw == level]) for level in kw]
        return cls(kw, running, sizes, np.array(list(product(*(range(size + 1) for size in sizes)))))

    @property
    def totals(self) -> Array:
        return np.asarray(self.counts @ self.kw)

    def maximal(self, headroom: float) -> Array:
        """The combinations that fit, and would not with one more machine."""
        lightest_off = np.where(self.counts < self.sizes, self.kw, np.inf).min(axis=1)
        return np.asarray(self.counts[(self.totals <= headroom) & (self.totals + lightest_off > headroom)])


def combined_kw(model: Model) -> Array:
    """For each combination of running machines, the least peak that the meter can have with it."""
    if not (machines := Machines.of_site(model)).least_running:
        return np.zeros(0)
    totals = np.unique(_Groups.of(model, machines, _MOST_MACHINES).totals)
    return np.asarray(machines.per_kw * totals + machines.least_kw.max())


def fit_under(model: Model, cap_kw: Array, excess: Expression, machines: Machines | None = None) -> None:
    """Add the rows for a cap that the meter passes by at most `excess`. It is infinite in uncapped steps."""
    machines = machines or Machines.of_site(model)
    headroom = np.maximum(cap_kw - machines.least_kw, 0) / machines.per_kw
    for most in range(min(len(machines.least_running), _MOST_MACHINES), 1, -1):
        groups = _Groups.of(model, machines, most)
        totals = np.unique(groups.totals)
        # In each step, the index of the highest total that fits.
        levels = np.searchsorted(totals, headroom + _TOLERANCE * totals[-1], side="right") - 1
        binding = np.unique(levels[levels < len(totals) - 1])
        fitting = {level: groups.maximal(totals[level]) for level in binding}
        if all(len(combinations) <= _MOST_COMBINATIONS for combinations in fitting.values()):
            for level, combinations in fitting.items():
                steps = np.flatnonzero(levels == level)
                least_excess = machines.per_kw * (totals[level + 1] - headroom[steps])
                over = cp.multiply(1 / least_excess, excess[steps] if excess.size > 1 else excess)
                with model.prefixed(f"fit_{level}"):
                    _convex_hull(model, groups, combinations, steps, over)
            return


def _convex_hull(model: Model, groups: _Groups, combinations: Array, steps: Array, over: Expression) -> None:
    """What runs lies in the convex hull of the combinations that fit, unless the cap is passed."""
    weights = model.variable("weight", 0, 1, steps=np.repeat(steps, len(combinations)))

    def weighted(values: Array) -> Expression:
        return sp.kron(sp.eye_array(len(steps)), values[None, :], format="csr") @ weights

    model.require("weights", weighted(np.ones(len(combinations))) <= 1, steps=steps)
    for group, (running, size) in enumerate(zip(groups.running, groups.sizes, strict=True)):
        counts = combinations[:, group] * 1.0
        if counts.min() < size:
            model.require(
                f"group_{group}", running[steps] <= weighted(counts) + int(size) * over, steps=steps
            )
