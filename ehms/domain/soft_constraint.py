"""Constraints that a plan may miss when it must, and how they rank."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TypeAlias

PACE = "pace for "
CLOSING_OVER = "level at the plan's end too high"
DEFAULT_PRIORITY = 3


class Rank(StrEnum):
    """In the default order, most important first. A site can reorder bands, limit and production."""

    CONNECTION = "connection"
    COMMITMENTS = "commitments"
    BANDS = "bands"
    LIMIT = "limit"
    PRODUCTION = "production"
    MARGIN = "margin"
    OUTLOOK = "outlook"
    """Closing levels and terminal targets. The name is released in plans and alarms."""


Tier: TypeAlias = tuple[Rank, int]
"""A rank and a priority within it."""


@dataclass(frozen=True)
class SoftConstraint:
    """Physics and formulation use the same one, so that the verifier can compare their shortfalls."""

    asset: str
    rule: str
    rank: Rank
    unit: str
    scale: float
    """Shortfalls of one rank are weighed against each other as shares of their scales."""
    priority: int = DEFAULT_PRIORITY
    """Within a rank, the shortfalls with a lower number are minimised first."""

    @property
    def tier(self) -> Tier:
        return self.rank, self.priority

    @property
    def key(self) -> str:
        return f"{self.asset}: {self.rule}"

    @property
    def margin(self) -> "SoftConstraint":
        """To stay clear of this limit, for a plant that does not follow its plan exactly."""
        return replace(self, rule=f"margin to {self.rule}", rank=Rank.MARGIN, priority=DEFAULT_PRIORITY)

    @property
    def pace(self) -> "SoftConstraint":
        """To keep up with this requirement, where it falls due beyond the horizon."""
        return replace(self, rule=PACE + self.rule, rank=Rank.OUTLOOK)
