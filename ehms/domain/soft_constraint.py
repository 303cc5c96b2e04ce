"""Limits that a plan may miss when it must, and how a miss is told."""

from dataclasses import dataclass
from enum import StrEnum


class Rank(StrEnum):
    """In the default order, most important first. A site can reorder bands, limit and production."""

    CONNECTION = "connection"
    COMMITMENTS = "commitments"
    BANDS = "bands"
    LIMIT = "limit"
    PRODUCTION = "production"
    MARGIN = "margin"
    OUTLOOK = "outlook"


@dataclass(frozen=True)
class SoftConstraint:
    """One soft limit. Physics and formulation name it alike, so that their misses can be compared."""

    asset: str
    rule: str
    rank: Rank
    unit: str
    scale: float
    """A miss of this size weighs as much as any other of its rank at its own scale."""

    @property
    def key(self) -> str:
        return f"{self.asset}: {self.rule}"
