"""Measurements of one asset, wherever they came from."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ehms.series.grid import Array

VOLTAGE = "V"
Side: TypeAlias = Literal["takes", "makes"]


@dataclass(frozen=True, eq=False)
class Measured:
    values: Array
    """One for each sample; NaN where it is missing."""
    unit: str


@dataclass(eq=False)
class Samples:
    source: str
    main: str | None
    """Which of the variables is the asset's own: 'rate' or 'level'. None for a machine with one speed."""
    variables: dict[str, Measured]
    """By their names in a polynomial, the main one first."""
    powers: dict[str, Measured]
    """By their keys in the site file, in kW and kvar."""
    on: Array | None = None
    flows: dict[tuple[Side, str], Measured] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
