import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.switching.state import DayCount
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.calendar import Window, hours_inside, period_days, wall_clock
from ehms.series.clock import HOUR, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.series.steps import Steps

# Switches that come a little late may add this share of a step to a day's hours, or take it away.
_TOLERATED_STEPS = 0.1


@dataclass(frozen=True, eq=False)
class Tally:
    """One day's hours, or its starts."""

    name: str
    weights: Array
    """What a machine adds to it by running, or by starting, in each step."""
    least: float
    most: float
    """What it must add, and may add, after what it has done before the grid."""
    too_few: SoftConstraint
    end: Instant
    share_within: float
    """The grid's share of the working hours that are left in the day."""


@dataclass(frozen=True)
class DailyLimits:
    asset: str
    hours: tuple[float, float]
    starts: tuple[float, float]
    """The least and the most of each."""
    windows: tuple[Window, ...] | None
    steps: Steps

    def _days(self, grid: TimeGrid) -> Iterator[tuple[Instant, Instant]]:
        zone = self.steps.zone
        for day, following in period_days("day", grid.start, grid.end - TIME_TOLERANCE, zone):
            yield wall_clock(day, 0, zone), wall_clock(following, 0, zone)

    def _working_hours(self, start: Instant, end: Instant) -> float:
        return float(hours_inside(self.windows, TimeGrid.between(start, end), self.steps.zone).sum())

    def _so_far(self, count: DayCount | None, now: Instant, midnight: Instant) -> DayCount:
        if count and count.until > midnight + TIME_TOLERANCE and now > midnight:
            return count
        return DayCount(seen_from=max(now, midnight), until=now)

    def tallies(self, snapshot: Snapshot, count: DayCount | None) -> Iterator[tuple[Tally, Tally]]:
        """For each day that the grid touches, those of its hours and of its starts."""
        grid = snapshot.grid
        tolerance = min(snapshot.lateness, _TOLERATED_STEPS * self.steps.seconds) / HOUR
        for midnight, end in self._days(grid):
            done, day = (
                self._so_far(count, grid.start, midnight),
                f"{local(midnight, self.steps.zone):%Y-%m-%d}",
            )
            seen = within = 0.0
            if (self.hours[0] or self.starts[0]) and (left := self._working_hours(midnight, end)):
                # The part of a day that was not seen is taken to have had its share.
                seen = self._working_hours(max(done.seen_from, midnight), end) / left
                ahead = max(grid.start, midnight)
                within = self._working_hours(ahead, min(grid.end, end)) / (
                    self._working_hours(ahead, end) or 1
                )
            hours, begin = done.seconds / HOUR, (grid.starts >= midnight) & (grid.starts < end)
            too_short = SoftConstraint(self.asset, f"runs too little on {day}", Rank.PRODUCTION, "h", 24.0)
            too_few = SoftConstraint(
                self.asset, f"starts too seldom on {day}", Rank.PRODUCTION, "starts", 24.0
            )
            yield (
                Tally(
                    f"hours.{day}",
                    grid.hours_within(midnight, end),
                    self.hours[0] * seen - hours - tolerance,
                    max(self.hours[1] - hours + tolerance, 0.0),
                    too_short,
                    end,
                    within,
                ),
                Tally(
                    f"starts.{day}",
                    begin * 1.0,
                    math.floor(self.starts[0] * seen + 1e-9) - done.starts,
                    max(self.starts[1] - done.starts, 0.0),
                    too_few,
                    end,
                    within,
                ),
            )

    def simulate(
        self, result: SimulationResult, running: Array, starts: Array, count: DayCount | None
    ) -> DayCount:
        """`running` is the share of each step in which it runs, and `starts` the steps in which it starts."""
        grid, checks = result.grid, result.checks
        for tallies in self.tallies(result.snapshot, count):
            for tally, did, rule in zip(
                tallies, (running, starts), ("runs too long", "starts too often"), strict=True
            ):
                so_far = np.cumsum(tally.weights * did)
                checks.forbid(self.asset, f"{rule} in one day", so_far > tally.most + TIME_TOLERANCE)
                if tally.least > 0 and tally.end <= grid.end + TIME_TOLERANCE:
                    checks.shortfall_once(
                        tally.too_few, tally.least - float(so_far[-1]), (tally.end, tally.end)
                    )
        *_, (midnight, end) = self._days(grid)
        done = self._so_far(count, grid.start, midnight)
        return DayCount(
            seen_from=done.seen_from,
            until=grid.end,
            seconds=done.seconds + float(grid.hours_within(midnight, end) @ running) * HOUR,
            starts=done.starts + int(starts[grid.starts >= midnight].sum()),
        )
