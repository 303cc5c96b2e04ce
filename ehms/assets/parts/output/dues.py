"""Amounts that are due by deadlines."""

from dataclasses import dataclass
from datetime import timedelta, tzinfo

from ehms.series.calendar import DAY_MINUTES, Period, period_days, wall_clock
from ehms.series.clock import DAY, Instant


@dataclass(frozen=True)
class Due:
    """One amount, to be made between two moments."""

    amount: float
    opens: Instant
    deadline: Instant
    recurring: bool = False

    @property
    def key(self) -> str:
        return f"{self.opens:.0f}..{self.deadline:.0f}"

    def during(self, start: Instant, end: Instant) -> list["Due"]:
        return [self] if self.opens < end and self.deadline > start else []

    def assumed_made(self, moment: Instant) -> float:
        """With no record of a period that has begun, the plant is taken to be on schedule."""
        return self.amount * max(moment - self.opens, 0) / (self.deadline - self.opens) * self.recurring


@dataclass(frozen=True)
class Quota:
    """An amount that is due in every day, week or month."""

    amount: float
    per: Period
    opens: int
    deadline: int
    """Minutes after midnight, of the period's first day and of its last."""
    weekdays: frozenset[int]
    zone: tzinfo

    def during(self, start: Instant, end: Instant) -> list[Due]:
        overnight = DAY_MINUTES * (self.per == "day" and self.deadline <= self.opens)
        dues = []
        for first, following in period_days(self.per, start - 2 * DAY, end, self.zone):
            if first.weekday() in self.weekdays:
                opens = wall_clock(first, self.opens, self.zone)
                deadline = wall_clock(following - timedelta(days=1), self.deadline + overnight, self.zone)
                dues += Due(self.amount, opens, deadline, recurring=True).during(start, end)
        return [due for due in dues if due.opens < due.deadline]
