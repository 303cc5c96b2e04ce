"""A cap on the power drawn from the grid."""

from dataclasses import dataclass

from ehms.series.clock import Instant


@dataclass(frozen=True)
class Limit:
    """The utility's limit for a span of time. A later limit with the same id replaces it."""

    id: str
    start: Instant
    end: Instant
    limit_kw: float
