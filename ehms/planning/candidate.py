"""A verified plan, and which of two is the better."""

from dataclasses import dataclass

import numpy as np

from ehms.domain.result import Ledger
from ehms.domain.soft_constraint import Rank


@dataclass(frozen=True, eq=False)
class Candidate:
    ledger: Ledger
    accepted: dict[str, float]
    misses: dict[Rank, float]
    """As the physics finds them, most important first."""
    objective: float
    bound: float
    approximate: bool
    curve_errors: dict[str, float]
    open_gap: float

    @property
    def cost(self) -> float:
        return sum(self.ledger.costs.values()) - self.ledger.deferred

    def beats(self, other: "Candidate") -> bool:
        for rank, miss in self.misses.items():
            if not np.isclose(miss, other.misses[rank], rtol=1e-3, atol=1e-6):
                return miss < other.misses[rank]
        return self.cost <= other.cost
