"""What a formulation is told when it can only approximate its physics."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from ehms.domain.result import SimulationResult
from ehms.series.grid import Array


class Mode(Enum):
    PIECES = auto()
    """Curves in straight pieces."""
    EXACT = auto()
    """Curves as polynomials."""
    BOUND = auto()
    """Every approximation errs on the cheap side, so that the optimum is a true bound."""


@dataclass
class LinearisationPoint:
    around: SimulationResult
    """The last round's plan as the physics played it, or a first guess."""
    pays_to_consume: Array
    """The steps in which drawing more power may cost nothing, or less."""
    has_feeder: bool
    mode: Mode = Mode.PIECES
    curve_error_factor: float = 1.0
    """By which the error that a curve's pieces may have is multiplied."""
    round: int = 0
    refinements: dict[str, Any] = field(default_factory=dict)
    """Per asset, what it has learned in earlier rounds of this plan."""
