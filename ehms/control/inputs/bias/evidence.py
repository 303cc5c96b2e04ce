"""The measurements from which a bias is estimated. Each estimate moves only when they contradict it."""

import numpy as np
from pydantic import BaseModel, Field

from ehms.series.grid import Array

# A factor that is nearer to 1 than this counts as 1.
LEAST_BIAS = 0.03
# An estimate is not changed by less than this.
_LEAST_CHANGE = 0.02

# Seconds over which a ratio is averaged.
_BLOCK = 20.0
_LEAST_BLOCKS = 9
_MOST_BLOCKS = 90
# A block that differs from the one before by more than this is part of a ramp.
_FLAT = 0.04
# A ratio is steady if eight blocks in ten lie within this span.
_STEADY = 0.1

_MOST_STRETCHES = 24
# A machine must have run in this many stretches before a level says anything about it.
_LEAST_STRETCHES = 3
# Before any measurement, a flow or a demand is taken to be wrong by about this share.
_PRIOR = 0.3
# A level contradicts an estimate that is this many standard errors away.
_SIGNIFICANT = 3.0


def _revised(factor: float, estimate: float, low: float, high: float) -> float:
    if low <= factor <= high or abs(estimate - factor) < _LEAST_CHANGE:
        return factor
    return 1.0 if abs(estimate - 1) < LEAST_BIAS else round(estimate, 2)


class Ratio(BaseModel):
    """What a machine reports, over what is stated for it, while it runs steadily."""

    factor: float = 1.0
    blocks: list[float] = Field(default_factory=list)
    seconds: float = 0.0
    total: float = 0.0
    """These two are of the block that is being filled."""
    last: float | None = None

    def add(self, ratios: Array, seconds: Array) -> None:
        """A ratio is NaN while it is unknown, or the machine is not steady."""
        if np.isnan(ratios).any():
            self.seconds, self.total, self.last = 0.0, 0.0, None
            return
        self.seconds += float(seconds.sum())
        self.total += float(ratios @ seconds)
        if self.seconds < _BLOCK:
            return
        mean = round(self.total / self.seconds, 3)
        if self.last is not None and abs(mean - self.last) <= _FLAT * abs(mean):
            self.blocks = [*self.blocks, mean][-_MOST_BLOCKS:]
        self.seconds, self.total, self.last = 0.0, 0.0, mean
        if len(self.blocks) >= _LEAST_BLOCKS:
            low, median, high = np.quantile(self.blocks, [0.1, 0.5, 0.9]).tolist()
            if high - low <= _STEADY * median:
                self.factor = _revised(self.factor, median, low, high)


class Stretch(BaseModel):
    """A time in which all machines of a store ran steadily. Its flows are per hour."""

    flows: dict[str, float]
    """Per machine, what it should have put in."""
    demand: float
    surplus: float
    """By how much the level rose faster than it should have."""
    error: float
    """The standard error of the surplus."""


class Balance(BaseModel):
    """A regression of a store's surplus on the flows of its machines, and on an error in its demand."""

    factors: dict[str, float] = Field(default_factory=dict)
    stretches: list[Stretch] = Field(default_factory=list)

    def add(self, stretch: Stretch) -> None:
        self.stretches = stretches = [*self.stretches, stretch][-_MOST_STRETCHES:]
        names, errors = list(stretch.flows), np.array([s.error for s in stretches])
        rows = [[*(s.flows.get(name, 0.0) for name in names), s.demand] for s in stretches]
        flows, surplus = np.array(rows) / errors[:, None], np.array([s.surplus for s in stretches]) / errors
        # The prior keeps the standard error large for flows that cannot be told apart.
        covariance = np.linalg.inv(flows.T @ flows + np.eye(len(names) + 1) / _PRIOR**2)
        shares = covariance @ flows.T @ surplus
        misfit = float(np.sum((surplus - flows @ shares) ** 2)) / max(len(stretches) - len(shares), 1)
        margins = _SIGNIFICANT * np.sqrt(np.diag(covariance) * max(misfit, 1))
        for column, name in enumerate(names):
            if np.count_nonzero(flows[:, column]) >= _LEAST_STRETCHES:
                estimate, margin = 1 + float(shares[column]), float(margins[column])
                before = self.factors.get(name, 1.0)
                self.factors[name] = _revised(before, estimate, estimate - margin, estimate + margin)
