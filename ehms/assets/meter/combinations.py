"""Tells the relaxation which machines fit under a cap together.

It cuts off no plan. Without it a relaxation fills the cap with a fraction of one more machine, and the
rounding that follows can cost several per cent.
"""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ehms.milp.model import Expression
from ehms.plugin.model import Model
from ehms.series.grid import Array

# The heaviest so many machines are looked at, and fewer if they fit together in more ways than this.
_MOST_MACHINES, _MOST_WAYS = 8, 20
# A combination that is over by less than this share counts as fitting, which keeps the coefficients small.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class _Groups:
    """Machines of equal least power, of which only the number that run matters."""

    kw: Array
    running: list[Expression]
    sizes: Array
    counts: Array
    """Each row is a combination."""

    @classmethod
    def of(cls, model: Model, most: int) -> "_Groups":
        heaviest = sorted(model.loads.least_running, key=lambda lump: -lump[1])[:most]
        kw, sizes = np.unique([own for _, own in heaviest], return_counts=True)
        running = [model.total([on for on, own in heaviest if own == level]) for level in kw]
        return cls(kw, running, sizes, np.array(list(product(*(range(size + 1) for size in sizes)))))

    @property
    def totals(self) -> Array:
        return np.asarray(self.counts @ self.kw)

    def fullest(self, headroom: float) -> Array:
        """The combinations that fit, and have no room for another machine."""
        lightest_off = np.where(self.counts < self.sizes, self.kw, np.inf).min(axis=1)
        return np.asarray(self.counts[(self.totals <= headroom) & (self.totals + lightest_off > headroom)])


def combined_kw(model: Model) -> Array:
    """What the meter reads at least, at its highest, with each combination of machines running."""
    totals = np.unique(_Groups.of(model, _MOST_MACHINES).totals) if model.loads.least_running else np.zeros(0)
    return np.asarray(model.meter.per_kw * totals + model.meter.least_kw.max())


def fit_under(model: Model, cap_kw: Array, excess: Expression) -> None:
    """The meter passes `cap_kw`, which is infinite where there is none, by no more than `excess`."""
    headroom = np.maximum(cap_kw - model.meter.least_kw, 0) / model.meter.per_kw
    for most in range(min(len(model.loads.least_running), _MOST_MACHINES), 1, -1):
        groups = _Groups.of(model, most)
        totals = np.unique(groups.totals)
        level = np.searchsorted(totals, headroom + _TOLERANCE * totals[-1], side="right") - 1
        ways = {own: groups.fullest(totals[own]) for own in np.unique(level[level < len(totals) - 1])}
        if all(len(own) <= _MOST_WAYS for own in ways.values()):
            for own, combinations in ways.items():
                steps = np.flatnonzero(level == own)
                least_excess = model.meter.per_kw * (totals[own + 1] - headroom[steps])
                over = cp.multiply(1 / least_excess, excess[steps] if excess.size > 1 else excess)
                _mix(model, groups, combinations, steps, over)
            return


def _mix(model: Model, groups: _Groups, combinations: Array, steps: Array, over: Expression) -> None:
    """What runs is a mix of the combinations that fit, unless the cap is passed."""
    shares = model.variable(0, 1, steps=np.repeat(steps, len(combinations)))

    def weighted(values: Array) -> Expression:
        return sp.kron(sp.eye_array(len(steps)), values[None, :], format="csr") @ shares

    model.require(weighted(np.ones(len(combinations))) <= 1)
    for running, size, counts in zip(groups.running, groups.sizes, combinations.T, strict=True):
        if counts.min() < size:
            model.require(running[steps] <= weighted(counts * 1.0) + int(size) * over)
