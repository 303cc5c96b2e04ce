"""The point around which a formulation linearises physics that it can only approximate."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from ehms.domain.result import SimulationResult
from ehms.series.grid import Array


class Mode(Enum):
    PIECES = auto()
    """Curves are piecewise linear."""
    EXACT = auto()
    """Curves are polynomials."""
    BOUND = auto()
    """Every approximation errs on the cheap side, so that the optimum is a true bound."""


@dataclass
class LinearisationPoint:
    around: SimulationResult
    """The simulation of the last round's plan, or a first guess."""
    pays_to_consume: Array
    """The steps in which drawing more power may cost nothing, or less."""
    has_feeder: bool
    mode: Mode = Mode.PIECES
    curve_error_factor: float = 1.0
    """Multiplies the error that a piecewise linear curve may have. A larger one gives fewer pieces."""
    round: int = 0
    refinements: dict[str, Any] = field(default_factory=dict)
    """Per asset, what it has learned in earlier rounds of this plan."""
