"""A piece of work with a unit, a start and an end, as a plan lists it."""

from dataclasses import dataclass

from ehms.series.clock import Instant


@dataclass(frozen=True)
class Task:
    asset: str
    unit: str
    name: str
    start: Instant
    end: Instant | None
    """None if it goes on beyond the plan."""
    size: float | None = None
