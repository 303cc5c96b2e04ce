"""How hard to search."""

from dataclasses import dataclass

from ehms.site.spec import ControlSpec


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    gap: float = 0.001
    time_limit: float = 60.0
    exact: bool = False
    improve_for: float | None = None

    @property
    def patience(self) -> float:
        return self.time_limit if self.improve_for is None else self.improve_for

    @classmethod
    def of(cls, control: ControlSpec, routine: bool = False) -> "Options":
        """A `routine` plan only moves the last one on, and so needs less time to improve."""
        improve_for = None if control.improve_for is None else control.improve_for * (1 if routine else 10)
        return cls(control.solver, control.gap, control.time_limit, control.exact, improve_for)
