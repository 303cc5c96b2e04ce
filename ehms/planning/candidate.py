"""A verified plan, and which of two is the better."""

from dataclasses import dataclass, field

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.soft_constraint import SoftConstraint, Tier


@dataclass(frozen=True, eq=False)
class Candidate:
    result: SimulationResult
    accepted: dict[str, float]
    """The shortfalls that the solution intends, by soft constraint."""
    shortfalls: dict[Tier, float]
    """The shortfalls that the simulation finds, by rank and priority, most important first."""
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
        for tier, shortfall in self.shortfalls.items():
            if not np.isclose(shortfall, other.shortfalls[tier], rtol=1e-3, atol=1e-6):
                return shortfall < other.shortfalls[tier]
        return self.cost <= other.cost
