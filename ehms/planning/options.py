"""How hard to search."""

from dataclasses import dataclass

from ehms.site.spec import ControlSpec


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    gap: float = 0.001
    time_limit: float = 60.0

    @classmethod
    def of(cls, control: ControlSpec) -> "Options":
        return cls(control.solver, control.gap, control.time_limit)
