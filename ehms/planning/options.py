"""How hard to search."""

import math
from dataclasses import dataclass

from ehms.milp.search import tuning
from ehms.sitefile.spec import ControlSpec


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    gap: float = 0.001
    time_limit: float = 60.0
    exact: bool = False
    improve_for: float | None = None
    may_rest: bool = False
    """Whether the plant at rest is the last resort. The service does better by its last plan, or by none."""
    is_urgent: bool = False
    """Whether a good plan soon is better than the best one later."""

    @property
    def due(self) -> float:
        """The seconds after which an urgent plan is taken as it is, if there is one by then."""
        return max(tuning.DUE_SECONDS, tuning.DUE_BUDGETS * self.time_budget) if self.is_urgent else math.inf

    @property
    def time_budget(self) -> float:
        """The seconds for which the search goes on, if it has a solution by then."""
        return self.time_limit if self.improve_for is None else self.improve_for

    @classmethod
    def of(cls, control: ControlSpec, effort: float = 8.0) -> "Options":
        """`effort` multiplies `improve_for`. The default is that of a plan from scratch."""
        return cls(
            control.solver, control.gap, control.time_limit, control.exact, control.improve_for * effort
        )
