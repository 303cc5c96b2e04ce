from dataclasses import dataclass

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.capabilities import Stateful
from ehms.plugin.state import State
from ehms.series.calendar import Window, inside
from ehms.series.clock import DAY, HOUR, CalendarTime, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.tariff.charge import Charge
from ehms.tariff.periods import Billing, meter_intervals, totals
from ehms.tariff.tiers.physics import Tiers

DEMAND = "tariff.demand"
# Below the look-ahead's aim, a plan pays this part of its pro-rata share of a higher peak. That is enough to
# keep a day of flat prices from raising the peak before there is a need.
_BELOW_AIM = 0.1


class DemandState(State):
    period: CalendarTime | None = None
    """The start of the period that the peak belongs to; None without any history."""
    peak_kw: float = 0.0
    floor_billed: bool = True
    """False until some of the period has been simulated, so that its ratchet is billed exactly once."""
    earlier: tuple[tuple[CalendarTime, float], ...] = ()
    """The start and the peak of earlier periods, as far as a ratchet looks back."""
    interval: CalendarTime | None = None
    """The start of the meter's running interval, with what has been measured in it."""
    interval_kwh: float = 0.0
    interval_hours: float = 0.0


@dataclass(frozen=True)
class Ratchet:
    share: float
    periods: int
    months: frozenset[int]
    first_peak_kw: float


@dataclass(frozen=True, eq=False)
class Intervals:
    """The meter's intervals over a grid. The first may have begun before it."""

    grid: TimeGrid
    hours: Array
    earlier_kwh: Array


@dataclass(frozen=True, eq=False)
class Billed:
    """A billing period as one plan sees it."""

    opens: Instant
    intervals: Array
    peak_so_far: float
    floor_kw: float
    """The least peak that is billed, because of the ratchet on earlier periods."""
    paid_kw: float
    share: float
    """The part of the period's charge that the plan carries."""
    aim_kw: float = 0.0
    token: float = 1.0
    """Up to the aim, the rest of the period pays for a higher peak, and the plan only this share of it."""


class DemandCharge(Charge, Stateful[DemandState]):
    def __init__(
        self,
        line: str,
        tiers: Tiers,
        billing: Billing,
        interval: float,
        windows: tuple[Window, ...] | None,
        season: frozenset[int],
        ratchet: Ratchet | None,
        peak_so_far: float | None,
    ) -> None:
        super().__init__(line)
        self.tiers, self.billing, self.interval, self.windows = tiers, billing, interval, windows
        self.season, self.ratchet, self.peak_so_far = season, ratchet, peak_so_far

    def _month(self, moment: Instant) -> int:
        return local(moment, self.billing.zone).month - 1

    def _opening(self, moment: Instant) -> Instant:
        return self.billing.periods(moment, moment).start

    def initial_state(self) -> DemandState:
        return DemandState()

    def state(self, snapshot: Snapshot) -> DemandState:
        if self.name in snapshot.states:
            return super().state(snapshot)
        opens = self._opening(snapshot.grid.start)
        known = self.peak_so_far is not None or snapshot.billed is not None
        earlier: tuple[tuple[Instant, float], ...] = ()
        if self.ratchet and self.ratchet.first_peak_kw:
            before = self.billing.periods(opens - 366 * DAY, opens - HOUR).starts.tolist()
            latest = [start for start in before if self._month(start) in self.ratchet.months][-1]
            earlier = ((latest, self.ratchet.first_peak_kw),)
        return DemandState(
            period=opens if known else None,
            peak_kw=self.peak_so_far or 0.0,
            floor_billed=snapshot.billed is None,
            earlier=earlier,
        )

    def carries_over(self, earlier: Instant, later: Instant) -> float:
        """The share of one period's peak that is billed in a later one."""
        ratchet = self.ratchet
        if ratchet is None or len(self.billing.periods(earlier, later)) - 1 > ratchet.periods:
            return 0.0
        return ratchet.share * (self._month(earlier) in ratchet.months)

    def intervals(self, snapshot: Snapshot) -> Intervals:
        grid, state = snapshot.grid, self.state(snapshot)
        meter = meter_intervals(grid, self.interval, self.billing.zone)
        hours, earlier_kwh = meter.hours_within(grid.start, grid.end), np.zeros(len(meter))
        if state.interval == meter.start and state.interval_hours:
            elapsed = (grid.start - meter.start) / HOUR
            hours[0] += elapsed
            earlier_kwh[0] = state.interval_kwh / state.interval_hours * elapsed
        return Intervals(meter, hours, earlier_kwh)

    def counted(self, meter: TimeGrid) -> Array:
        return inside(self.windows, meter, self.billing.zone)

    def means(self, grid: TimeGrid, kw: Array) -> tuple[TimeGrid, Array]:
        """The meter's intervals, and the mean power bought in the grid's part of each that counts."""
        meter = meter_intervals(grid, self.interval, self.billing.zone)
        kwh = totals(meter, grid, np.maximum(kw, 0))
        return meter, kwh / meter.hours_within(grid.start, grid.end) * self.counted(meter)

    def _before(self, state: DemandState, opens: Instant) -> list[tuple[Instant, float]]:
        """The recorded peaks that a period's ratchet looks back on."""
        last = [(state.period, state.peak_kw)] if state.period is not None and state.period < opens else []
        return [(start, kw) for start, kw in (*state.earlier, *last) if self.carries_over(start, opens)]

    def billed(self, snapshot: Snapshot, meter: TimeGrid) -> list[Billed]:
        grid, state, counted = snapshot.grid, self.state(snapshot), self.counted(meter)
        span, periods = grid.end - grid.start, self.billing.periods(grid.start, float(meter.starts[-1]))
        billed = []
        for opens, closes in zip(periods.starts.tolist(), periods.ends.tolist(), strict=True):
            floor = max(
                (kw * self.carries_over(start, opens) for start, kw in self._before(state, opens)), default=0
            )
            in_season = self._month(opens) in self.season
            in_period = (meter.starts >= opens) & (meter.starts < closes)
            if state.period is None:
                return [Billed(opens, counted, 0, floor, 0, in_season * span / self.billing.nominal_seconds)]
            # A period of which a plan sees only the first hours must not outweigh the running one.
            whole = opens <= grid.start or closes <= grid.end
            peak = state.peak_kw if opens == state.period else 0.0
            paid = max(peak, floor) if opens == state.period and state.floor_billed else 0.0
            share = 1.0 if whole else (grid.end - opens) / span
            if snapshot.billed:
                share = (min(closes, snapshot.billed[1]) - max(opens, snapshot.billed[0])) / (closes - opens)
            elif snapshot.is_typical:
                share = (min(closes, grid.end) - max(opens, grid.start)) / (closes - max(opens, grid.start))
            aim = snapshot.terminal_targets.peak_aims_kw.get(self.name, 0.0) * (opens <= grid.start)
            token = min(_BELOW_AIM * span / (closes - grid.start), 1.0)
            billed.append(
                Billed(
                    opens, counted & in_period, peak, floor, paid, in_season * share, max(aim, paid), token
                )
            )
        return billed

    def simulate(self, result: SimulationResult) -> None:
        grid, intervals, known = result.grid, self.intervals(result.snapshot), ~np.isnan(result.meter.grid_kw)
        kwh = totals(intervals.grid, grid, np.where(known, result.meter.bought_kw, 0))
        average_kw = (kwh + intervals.earlier_kwh) / intervals.hours
        peaks: dict[Instant, float] = {}
        for period in self.billed(result.snapshot, intervals.grid):
            carried = [kw * self.carries_over(opens, period.opens) for opens, kw in peaks.items()]
            peak = peaks[period.opens] = float(average_kw[period.intervals].max(initial=period.peak_so_far))
            due_kw = max(peak, period.floor_kw, *carried)
            result.bill.costs[self.line] += period.share * float(
                self.tiers.cost(due_kw) - self.tiers.cost(period.paid_kw)
            )
            if period.aim_kw > period.paid_kw:
                shared = self.tiers.cost(min(due_kw, period.aim_kw)) - self.tiers.cost(period.paid_kw)
                result.bill.deferred += period.share * (1 - period.token) * float(shared)
            result.bill.quantities[self.line] = (due_kw, "kW")
        hours = totals(intervals.grid, grid, known)
        result.leave(self.name, self._next_state(result.snapshot, intervals.grid, kwh, hours))

    def _next_state(self, snapshot: Snapshot, meter: TimeGrid, kwh: Array, hours: Array) -> DemandState:
        state, end = self.state(snapshot), snapshot.grid.end
        if state.interval == meter.start:
            kwh[0] += state.interval_kwh
            hours[0] += state.interval_hours
        # Only energy that was measured sets the peak, so a gap in the readings can never raise it.
        finished = kwh / meter.hours * (meter.ends <= end) * self.counted(meter)
        periods = self.billing.periods(snapshot.grid.start, end)
        for opens, closes in zip(periods.starts.tolist(), periods.ends.tolist(), strict=True):
            in_period_kw = finished[(meter.starts >= opens) & (meter.starts < closes)]
            peak_kw = float(in_period_kw.max(initial=state.peak_kw if state.period == opens else 0.0))
            earlier = tuple(self._before(state, opens))
            state = DemandState(period=opens, peak_kw=peak_kw, floor_billed=opens < end, earlier=earlier)
        if meter.end <= end:
            return state
        running = {"interval": meter.starts[-1], "interval_kwh": kwh[-1], "interval_hours": hours[-1]}
        return state.model_copy(update={key: float(value) for key, value in running.items()})
