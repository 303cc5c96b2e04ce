"""What a running plant has saved this month, against a price-blind one that made the same each day."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER, UNEXPLAINED
from ehms.control.cycle import Planner
from ehms.control.inputs.forecaster import PRICE
from ehms.control.inputs.summaries import OTHER_COSTS
from ehms.domain.snapshot import Snapshot
from ehms.errors import NoResultError
from ehms.history.store import History
from ehms.series.clock import DAY, HOUR, Instant, floor_to
from ehms.series.expectation import Knowledge
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.series.sources import Live
from ehms.simulation.baseline import price_blind, unfinished_work
from ehms.site.bill import bill
from ehms.site.site import Site
from ehms.tariff.periods import Billing

Reader = Callable[[Callable[[History], Any]], Any]
"""Runs a query on the thread that owns the history."""

_LEAST_MEASURED = 0.9


@dataclass(frozen=True)
class Saving:
    start: Instant
    end: Instant
    hours: float
    """The hours that have enough on record to be compared."""
    cost: float
    baseline_cost: float


@dataclass(frozen=True, eq=False)
class _Day:
    grid: TimeGrid
    price: Array
    kw: tuple[Array, Array]
    other_costs: tuple[float, float]


class Savings:
    """Works out the saving from the history on request, and caches the days that are over."""

    def __init__(self, site: Site, read: Reader, planner: Planner) -> None:
        control = site.control.model_copy(update={"improve_for": 0.2})
        self.site = replace(site, spec=site.spec.model_copy(update={"control": control}))
        self.read, self.planner = read, planner
        self._days: dict[tuple[Instant, Instant], _Day | None] = {}

    def to_date(self, now: Instant) -> Saving | None:
        site, end = self.site, floor_to(now, max(HOUR, self.site.control.every), self.site.zone)
        opens = Billing("month", site.billing_day, site.zone).periods(end - 1, end - 1).start
        spans = list(pairwise([*Billing("day", 1, site.zone).periods(opens, end - 1).starts.tolist(), end]))
        self._days = {span: self._days[span] if span in self._days else self._day(*span) for span in spans}
        if not (days := [day for day in self._days.values() if day]):
            return None

        def joined(values: Callable[[_Day], Array]) -> Series:
            return Series(*np.hstack([[day.grid.starts, day.grid.ends, values(day)] for day in days]))

        def cost(side: int) -> float:
            months = bill(
                site, joined(lambda day: day.kw[side]), joined(lambda day: day.price), prorated=True
            )
            other_costs = sum(day.other_costs[side] for day in days)
            return sum(line.amount for month in months for line in month.lines) + other_costs

        hours = float(sum(day.grid.hours.sum() for day in days))
        return Saving(days[0].grid.start, days[-1].grid.end, hours, cost(0), cost(1))

    def _day(self, start: Instant, end: Instant) -> _Day | None:
        """One day as it was run and as a price-blind plant would run it. None if too little is on record."""
        site = self.site
        found = self.read(
            lambda history: (history.first_snapshot(start, end), history.first_snapshot(end, end + DAY))
        )
        if not all(found):
            return None
        opening, closing = map(Snapshot.from_json, found)
        start, end = opening.grid.start, closing.grid.start
        if end <= start or not closing.states.keys() == opening.states.keys() <= site.assets.keys():
            return None
        grid = TimeGrid.spanning(start, end, site.control.step, site.zone)
        keys = (*site.inputs, (METER, "power"), (METER, UNEXPLAINED), OTHER_COSTS)
        recorded = self.read(lambda history: {key: history.means(*key, start - HOUR, end) for key in keys})
        measured = recorded.pop((METER, "power"))
        if ~np.isnan(measured.means(grid)) @ grid.hours < _LEAST_MEASURED * grid.hours.sum():
            return None
        other_costs = float(np.nan_to_num(recorded.pop(OTHER_COSTS).means(grid)) @ grid.hours)
        for key, source in site.inputs.items():
            if isinstance(source, Live) and key != PRICE:
                recorded[key] = recorded[key].scaled(source.to_inner_unit, source.offset)
        knowledge = {
            key: Knowledge(series, series if key[0] == METER else None)
            for key, series in recorded.items()
            if series
        }
        # The recorded unexplained load is used, so the corrections in the meter's state are dropped.
        states = {**opening.states, METER: {"since": opening.states[METER]["since"]}}
        real = site.snapshot(grid, states, self.read(lambda history: history.limits(start)), knowledge)
        try:
            blind = price_blind(site, replace(real, closing=closing.states), self.planner)
        except (NoResultError, KeyError):  # a KeyError means that the site had other stores then
            return None
        kw = (measured.resample(grid)[0], blind.meter.grid_kw)
        owed = unfinished_work(site, blind, float(kw[0] @ grid.hours))
        return _Day(grid, real.series[PRICE[0]]["price"], kw, (other_costs, blind.bill.other_costs + owed))
