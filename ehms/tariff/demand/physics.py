from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from ehms.core.asset import Asset, Stage, State
from ehms.core.ledger import Ledger
from ehms.core.snapshot import Snapshot
from ehms.series.calendar import Period, period_days, wall_clock
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.grid import Array, Grid

DEMAND = "tariff.demand"
_NOMINAL_DAYS = {"day": 1, "week": 7, "month": 30}


class DemandState(State):
    period: Instant | None = None
    """The start of the period that the peak belongs to; None without any history."""
    peak_kw: float = 0.0
    interval: Instant | None = None
    """The start of the meter's running interval, with what has been measured in it."""
    interval_kwh: float = 0.0
    interval_hours: float = 0.0


@dataclass(frozen=True, eq=False)
class Intervals:
    """The meter's intervals over a grid. The first may have begun before it."""

    grid: Grid
    hours: Array
    earlier_kwh: Array


@dataclass(frozen=True, eq=False)
class Billed:
    """A billing period as one plan sees it."""

    intervals: Array
    paid_kw: float
    share: float
    """The part of the period's charge that the plan carries."""


class DemandCharge(Asset):
    kind = "charge"
    stage = Stage.TARIFF

    def __init__(
        self,
        price: float,
        per: Period,
        first_day: int,
        interval: float,
        peak_so_far: float | None,
        zone: tzinfo,
    ) -> None:
        super().__init__(DEMAND)
        self.price, self.per, self.first_day, self.interval = price, per, first_day, interval
        self.peak_so_far, self.zone = peak_so_far, zone

    def _period_edges(self, start: Instant, end: Instant) -> list[tuple[Instant, Instant]]:
        days = period_days(self.per, start, end, self.zone, self.first_day)
        return [(wall_clock(first, 0, self.zone), wall_clock(after, 0, self.zone)) for first, after in days]

    def state(self, snapshot: Snapshot) -> DemandState:
        start = snapshot.grid.start
        period = None if self.peak_so_far is None else self._period_edges(start, start)[0][0]
        return self.recall(snapshot, DemandState(period=period, peak_kw=self.peak_so_far or 0.0))

    def intervals(self, snapshot: Snapshot) -> Intervals:
        grid, state = snapshot.grid, self.state(snapshot)
        first = floor_to(grid.start, self.interval, self.zone)
        meter = Grid(first + self.interval * np.arange(np.ceil((grid.end - first) / self.interval) + 1))
        hours, earlier_kwh = meter.hours_within(grid.start, grid.end), np.zeros(len(meter))
        if state.interval == first and state.interval_hours:
            elapsed = (grid.start - first) / HOUR
            hours[0] += elapsed
            earlier_kwh[0] = state.interval_kwh / state.interval_hours * elapsed
        return Intervals(meter, hours, earlier_kwh)

    def billed(self, snapshot: Snapshot, meter: Grid) -> list[Billed]:
        grid, state = snapshot.grid, self.state(snapshot)
        if state.period is None:
            share = (grid.end - grid.start) / (_NOMINAL_DAYS[self.per] * DAY)
            return [Billed(np.ones(len(meter), bool), 0.0, share)]
        periods = []
        for opens, closes in self._period_edges(grid.start, grid.end):
            # A period of which the plan sees only the first hours must not outweigh the running one.
            seen = (
                1.0
                if opens <= grid.start or closes <= grid.end
                else (grid.end - opens) / (grid.end - grid.start)
            )
            paid_kw = state.peak_kw if opens == state.period else 0.0
            periods.append(Billed((meter.starts >= opens) & (meter.starts < closes), paid_kw, seen))
        return [period for period in periods if period.intervals.any()]

    def replay(self, ledger: Ledger) -> None:
        grid, intervals = ledger.grid, self.intervals(ledger.snapshot)
        known = ~np.isnan(ledger.grid_kw)

        def per_interval(rate: Array) -> Array:
            running_total = np.concatenate([[0], np.cumsum(rate * grid.hours)])
            return np.diff(np.asarray(np.interp(intervals.grid.edges, grid.edges, running_total)))

        kwh, hours = per_interval(np.where(known, ledger.grid_kw, 0)), per_interval(known)
        average_kw = (kwh + intervals.earlier_kwh) / intervals.hours
        for period in self.billed(ledger.snapshot, intervals.grid):
            excess = max(float(average_kw[period.intervals].max()) - period.paid_kw, 0)
            ledger.costs["demand"] += self.price * period.share * excess
        ledger.leave(self.name, self._next_state(ledger.snapshot, intervals.grid, kwh, hours))

    def _next_state(self, snapshot: Snapshot, meter: Grid, kwh: Array, hours: Array) -> DemandState:
        state, end = self.state(snapshot), snapshot.grid.end
        if state.interval == meter.start:
            kwh[0] += state.interval_kwh
            hours[0] += state.interval_hours
        period = self._period_edges(end, end)[0][0]
        # Only energy that was measured sets the peak, so a gap in the readings can never raise it.
        finished = (kwh / meter.hours)[(meter.ends <= end) & (meter.starts >= period)]
        peak_kw = float(finished.max(initial=state.peak_kw if state.period == period else 0.0))
        if meter.end <= end:
            return DemandState(period=period, peak_kw=peak_kw)
        return DemandState(
            period=period,
            peak_kw=peak_kw,
            interval=meter.starts[-1],
            interval_kwh=kwh[-1],
            interval_hours=hours[-1],
        )
