"""How hard to search."""

from dataclasses import dataclass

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
