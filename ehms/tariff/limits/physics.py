from collections.abc import Iterable
from datetime import tzinfo

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.assets.parts.audit import open_at_all
from ehms.domain.checks import TIME_TOLERANCE, Checks
from ehms.domain.limit import Limit
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Stage
from ehms.plugin.capabilities import Audited, CapsPower
from ehms.series.calendar import Once, Span, Window
from ehms.series.clock import Instant
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array, TimeGrid

LIMITS = "tariff.limits"
_UTILITY = "power above the utility's limit"


class PowerLimits(CapsPower, Audited):
    kind = "limit"
    stage = Stage.TARIFF

    def __init__(
        self, connection_kw: float | None, scheduled: list[tuple[Window, float]], zone: tzinfo
    ) -> None:
        super().__init__(LIMITS)
        self.connection_kw, self.scheduled, self.zone = connection_kw, scheduled, zone

    def spans(
        self, limits: Iterable[Limit], start: Instant, end: Instant
    ) -> list[tuple[Instant, Instant, float]]:
        """The start, the end and the kW of these limits, and of the standing ones that reach into a span."""
        standing = [(*span, kw) for when, kw in self.scheduled for span in when.spans(start, end, self.zone)]
        return [(limit.start, limit.end, limit.limit_kw) for limit in limits] + standing

    def utility_kw(self, snapshot: Snapshot) -> Array:
        """The tightest of the utility's limits that reach into each step; infinite where there is none."""
        grid = snapshot.grid
        caps = np.full(len(grid), np.inf)
        for start, end, kw in self.spans(snapshot.limits, grid.start, grid.end):
            caps = np.where(grid.hours_within(start, end) > 0, np.minimum(caps, kw), caps)
        return caps

    def capped_below(self, kw: float, start: Instant, end: Instant) -> list[Span]:
        tight = (when for when, limit_kw in self.scheduled if limit_kw < kw)
        return sorted(span for when in tight for span in when.spans(start, end, self.zone))

    def caps(self, snapshot: Snapshot) -> list[tuple[SoftConstraint, Array]]:
        connection = np.full(len(snapshot.grid), np.inf if self.connection_kw is None else self.connection_kw)
        sorts = (
            ("power above the connection limit", Rank.CONNECTION, connection),
            (_UTILITY, Rank.LIMIT, self.utility_kw(snapshot)),
        )
        return [(_above(rule, rank, kw), kw) for rule, rank, kw in sorts if np.isfinite(kw).any()]

    def simulate(self, result: SimulationResult) -> None:
        for constraint, kw in self.caps(result.snapshot):
            result.checks.shortfall(constraint, limited_kw(constraint, result) - kw)

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        grid, kw = result.grid, result.zeros() + np.inf
        spans = [(Once(limit.start, limit.end), limit.limit_kw) for limit in result.snapshot.limits]
        for window, limit_kw in (*spans, *self.scheduled):
            kw = np.where(open_at_all([window], grid, self.zone), np.minimum(kw, limit_kw), kw)
        if np.isfinite(kw).any():
            checks.shortfall(_above(_UTILITY, Rank.LIMIT, kw), result.meter.grid_kw - kw)


def sees_peaks(constraint: SoftConstraint, grid: TimeGrid) -> Array:
    """The steps in which a load counts in full though it lasts only a part of the step.

    The connection limit holds at every moment, and the utility's limits on the mean of each quarter-hour.
    """
    return np.asarray((constraint.rank is Rank.CONNECTION) | (np.diff(grid.edges) > QUARTER + TIME_TOLERANCE))


def limited_kw(constraint: SoftConstraint, result: SimulationResult) -> Array:
    above_mean = sum(result.loads.above_mean.values(), result.zeros())
    return np.asarray(result.meter.grid_kw + sees_peaks(constraint, result.grid) * above_mean)


def _above(rule: str, rank: Rank, kw: Array) -> SoftConstraint:
    return SoftConstraint(METER, rule, rank, "kW", max(float(kw.min()), 1.0))
