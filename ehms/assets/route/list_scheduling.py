"""A first schedule by rule: the orders take their turns, and each is finished as early as it still can be."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ehms.series.grid import Array

# The caps that are tried in turn, as shares of the way from the free power up to the first schedule's peak.
_TOWARDS_THE_PEAK = (0.0, 0.2, 0.4, 0.6, 0.8)


@dataclass(frozen=True, eq=False)
class Operation:
    """One way to pass a stage. All times are in steps."""

    pool: Hashable
    first: int
    last: int
    """The steps in which it may start."""
    length: int
    occupied: int
    """For how long it holds a unit, with the setup."""
    kw: float


@dataclass(frozen=True)
class Passage:
    """The ways through one stage, and the least and the most steps from their end to the next stage."""

    operations: Sequence[Operation]
    transfer: int
    wait: int
    """Counted from the end of the transfer."""


@dataclass(frozen=True)
class Lot:
    """An order, or the orders of a group."""

    orders: Sequence[Sequence[Passage]]
    due: int
    """The first step at whose end it is late."""
    is_waiting: bool
    """Whether it lies between two stages."""
    unbroken: Mapping[Operation, Sequence[int]] = field(default_factory=dict)
    """For a group: the ways through the last stage, each with the steps after which it needs each order."""

    @property
    def work(self) -> list[int]:
        """The steps of its first order on each stage."""
        return [min((way.occupied for way in stage.operations), default=0) for stage in self.orders[0]] or [0]


Start = tuple[Operation, int]


def list_schedule(
    lots: Sequence[Lot], units: Mapping[Any, Array], spare_kw: Array, free_kw: Array | None = None
) -> list[Start]:
    """The least late schedule within `spare_kw`. `units` are those that are free in each step.

    `free_kw` raise no billed peak. The schedule keeps as near to them as it can without being later.
    """
    late, shop = _least_late(lots, units, spare_kw)
    most_kw = float(shop.drawn_kw.max())
    for share in () if free_kw is None else _TOWARDS_THE_PEAK:
        assert free_kw is not None
        lower_kw = np.minimum(spare_kw, free_kw + share * np.maximum(most_kw - free_kw, 0))
        if (tried := _least_late(lots, units, lower_kw))[0] <= late:
            return tried[1].starts
    return shop.starts


def _least_late(lots: Sequence[Lot], units: Mapping[Any, Array], spare_kw: Array) -> tuple[int, "_Shop"]:
    """Orders of the same due date take their turns by each of three rules."""
    rules = (
        lambda lot: sum(lot.work),  # the most orders get done
        lambda lot: (0, lot.work[0]) if lot.work[0] <= lot.work[-1] else (1, -lot.work[-1]),  # Johnson's rule
        lambda lot: 0,  # as they are given
    )
    tried = []
    for rule in rules:
        shop, late = _Shop(units, spare_kw), 0
        for lot in sorted(lots, key=lambda lot: (not lot.is_waiting, lot.due, rule(lot))):
            end = shop.group(lot) if lot.unbroken else shop.order(lot.orders[0], None)
            late += len(lot.orders) * max((len(spare_kw) + 1 if end is None else end) - 1 - lot.due, 0)
        tried.append((late, shop))
        if not late:
            break
    return min(tried, key=lambda entry: entry[0])


class _Shop:
    def __init__(self, units: Mapping[Any, Array], spare_kw: Array) -> None:
        self.units, self.spare_kw = {pool: free.copy() for pool, free in units.items()}, spare_kw
        self.steps, self.drawn_kw = np.arange(len(spare_kw)), np.zeros(len(spare_kw))
        self.starts: list[Start] = []

    def _any_within(self, marks: Array, before: int, after: int) -> Array:
        """For each step, whether one is marked from so many steps before it to so many after."""
        counts = np.append(0, np.cumsum(marks))
        ends = np.clip([self.steps - before, self.steps + after + 1], 0, len(marks))
        return np.asarray(counts[ends[1]] > counts[ends[0]])

    def _fits(self, way: Operation) -> Array:
        is_busy = self._any_within(self.units[way.pool] < 1, 0, way.occupied - 1)
        is_capped = self._any_within(self.spare_kw < self.drawn_kw + way.kw, 0, way.length - 1)
        return np.asarray(~is_busy & ~is_capped & (self.steps >= way.first) & (self.steps <= way.last))

    def _book(self, way: Operation, step: int, count: int = 1) -> None:
        self.units[way.pool][step : step + way.occupied] -= count
        self.drawn_kw[step : step + way.length] += count * way.kw

    def order(self, stages: Sequence[Passage], needed: int | None) -> int | None:
        """Books an order, so that it arrives for the step in which it is `needed`. Returns its end."""
        may_start, possible = np.ones(len(self.steps), bool), []
        for stage in stages:
            possible.append([(way, np.flatnonzero(may_start & self._fits(way))) for way in stage.operations])
            arrives = np.zeros(len(self.steps), bool)
            for way, starts in possible[-1]:
                arrives |= np.isin(self.steps, starts + way.length + stage.transfer)
            may_start = self._any_within(arrives, stage.wait, 0)
        chosen: list[Start] = []
        for stage, ways in zip(stages[::-1], possible[::-1], strict=True):
            found = []
            for way, starts in ways:
                waits = 0 * starts if needed is None else needed - starts - way.length - stage.transfer
                found += [(way, int(step)) for step in starts[(waits >= 0) & (waits <= stage.wait)][:1]]
            if not found:
                return None
            chosen.append(min(found, key=lambda start: start[1] + start[0].length))
            needed = chosen[-1][1]
        for start in chosen:
            self._book(*start)
        self.starts += chosen
        return chosen[0][1] + chosen[0][0].length if chosen else 0

    def group(self, lot: Lot) -> int | None:
        """Books a group at the first step for which all its orders can arrive in time. Returns its end."""
        starts = [(way, int(step)) for way in lot.unbroken for step in np.flatnonzero(self._fits(way))]
        for way, step in sorted(starts, key=lambda start: start[1] + start[0].length):
            booked = len(self.starts)
            self._book(way, step)
            self.starts.append((way, step))
            needs = zip(lot.orders, lot.unbroken[way], strict=True)
            if all(self.order(stages, step + offset) is not None for stages, offset in needs):
                return step + way.length
            while len(self.starts) > booked:
                self._book(*self.starts.pop(), count=-1)
        return None
