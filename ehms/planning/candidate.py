"""A verified plan, and which of two is the better."""

from dataclasses import dataclass, field

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import Rank, SoftConstraint


@dataclass(frozen=True, eq=False)
class Candidate:
    result: SimulationResult
    accepted: dict[str, float]
    """The shortfalls that the solution intends, by soft constraint."""
    shortfalls: dict[Rank, float]
    """The shortfalls that the simulation finds, by rank, most important first."""
    objective: float
    bound: float
    approximate: bool
    curve_errors: dict[str, float]
    open_gap: float
    unproven: tuple[str, ...] = ()
    penalty: float = 0.0
    """The price of the stocks that are missing at its end."""
    prices: dict[SoftConstraint, float] = field(default_factory=dict)

    @classmethod
    def unsolved(cls, result: SimulationResult) -> "Candidate":
        """Setpoints that were chosen by a rule, and that no solver has seen."""
        return cls(result, {}, {}, result.bill.total, -np.inf, False, {}, 0.0)

    @property
    def cost(self) -> float:
        return self.result.bill.total - self.result.bill.deferred + self.penalty

    def beats(self, other: "Candidate") -> bool:
        for rank, shortfall in self.shortfalls.items():
            if not np.isclose(shortfall, other.shortfalls[rank], rtol=1e-3, atol=1e-6):
                return shortfall < other.shortfalls[rank]
        return self.cost <= other.cost
