"""A first schedule by rule: the orders take their turns, and each is finished as early as it still can be."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.series.grid import Array

# The caps that are tried in turn, as shares of the way from the free power up to the first schedule's peak.
_TOWARDS_THE_PEAK = (0.0, 0.2, 0.4, 0.6, 0.8)


@dataclass(frozen=True, eq=False)
class Operation:
    """One way to pass a stage, or a changeover. All times are in steps."""

    pool: Hashable
    first: int
    last: int
    """The steps in which it may start, if it does not pause. With pauses it must end no later."""
    length: int
    occupied: int
    """For how long it holds a unit, with the setup."""
    kw: float
    is_open: Array | None = None
    """The steps in which it may work. None stands for all."""
    pauses: bool = False
    """Whether it pauses in the other steps. If not, it starts only where it can work to its end."""
    product: str | None = None
    """What its unit must be set up for."""
    turn_down_kw: float = 0.0
    amounts: Mapping[str, Array] = field(default_factory=dict)
    """Per store, what it takes or makes: the lot at its start, the flow of each step, the lot at its end."""

    @cached_property
    def worked(self) -> Array:
        """For each possible start, a row with the steps in which it works."""
        width = max(self.length, 1)
        steps = np.arange(self.first, self.last + width)
        steps = steps if self.is_open is None else steps[self.is_open[steps]]
        rows = steps[np.arange(max(len(steps) - width + 1, 0))[:, None] + np.arange(width)]
        return np.asarray(rows if self.pauses else rows[rows[:, -1] - rows[:, 0] < width])

    @property
    def starts(self) -> Array:
        return self.worked[:, 0]

    @cached_property
    def ends(self) -> Array:
        """For each possible start, the step after its last."""
        return self.worked[:, -1] + bool(self.length)

    @property
    def setup(self) -> int:
        return self.occupied - self.length

    @property
    def frees(self) -> Array:
        return self.ends + self.setup

    def end(self, start: int) -> int:
        return int(self.ends[np.searchsorted(self.starts, start)])

    def latest(self, steps: Array | int) -> Array:
        """The index of the last possible start that ends by each of these steps, or −1."""
        return np.asarray(np.searchsorted(self.ends, steps, "right") - 1)


@dataclass(frozen=True)
class Stock:
    """What a store holds for the route to take, or the room that it has for what the route makes.

    A crew is a stock without capacity, which gains the people who are present in each step.
    """

    initial: float
    capacity: float
    gains: Array
    """The most that can be added. Entry 2t is for the start of step t, and entry 2t + 1 for the step."""

    def lack(self, gains: Array) -> Array:
        levels = self.initial + np.cumsum(gains, axis=-1)
        unused = np.maximum.accumulate(np.maximum(levels - self.capacity, 0), axis=-1)
        return np.asarray(np.maximum(unused - levels, 0))

    def gains_after(self, way: Operation, store: str) -> Array:
        """A row for each of its possible starts."""
        entries = np.column_stack([2 * way.starts, 2 * way.worked[:, : way.length] + 1, 2 * way.ends])
        gains = np.tile(self.gains, (len(entries), 1))
        gains[np.arange(len(entries))[:, None], entries] -= way.amounts[store]
        return gains

    def allows(self, way: Operation, store: str) -> Array:
        tolerance = RELATIVE_TOLERANCE * way.amounts[store].sum()
        return np.asarray(
            (self.lack(self.gains_after(way, store)) <= self.lack(self.gains) + tolerance).all(axis=1)
        )


@dataclass(frozen=True)
class SetUp:
    """Of a unit with changeovers."""

    product: str | None
    changeovers: dict[tuple[str | None, str], Operation]
    """By the products before and after."""
    free: int = 0
    """The step after its last job and that job's setup."""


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

    @cached_property
    def product(self) -> str | None:
        """Its first order's, if that matters to a unit on its way."""
        return next(
            (way.product for stage in self.orders[0] for way in stage.operations if way.product), None
        )


Start = tuple[Operation, int]


def list_schedule(
    lots: Sequence[Lot],
    units: Mapping[Any, Array],
    spare_kw: Array,
    free_kw: Array | None = None,
    stocks: Mapping[str, Stock] | None = None,
    set_ups: Mapping[Any, SetUp] | None = None,
) -> list[Start]:
    """The least late schedule within `spare_kw`. `units` are those that are free in each step.

    `free_kw` raise no billed peak. The schedule keeps as near to them as it can without being later.
    """
    sequences = _sequences(lots, list((set_ups or {}).values()))

    def least_late(kw: Array) -> tuple[int, _Shop]:
        return _least_late(sequences, lambda: _Shop(units, kw, stocks or {}, set_ups or {}))

    late, shop = least_late(spare_kw)
    most_kw = float(shop.drawn_kw.max())
    for share in () if free_kw is None else _TOWARDS_THE_PEAK:
        assert free_kw is not None
        lower_kw = np.minimum(spare_kw, free_kw + share * np.maximum(most_kw - free_kw, 0))
        if (tried := least_late(lower_kw))[0] <= late:
            return tried[1].starts
    return shop.starts


def _sequences(lots: Sequence[Lot], set_ups: Sequence[SetUp]) -> list[list[Lot]]:
    """The turns to try. Orders of the same due date take them by each of three rules.

    With changeovers, campaigns of one product come first: whatever the dates, by the date of each product's
    first order, and within each date.
    """
    rules: Sequence[Callable[[Lot], Any]] = (
        lambda lot: sum(lot.work),  # the most orders get done
        lambda lot: (0, lot.work[0]) if lot.work[0] <= lot.work[-1] else (1, -lot.work[-1]),  # Johnson's rule
        lambda lot: 0,  # as they are given
    )
    sequences = [sorted(lots, key=lambda lot: (not lot.is_waiting, lot.due, rule(lot))) for rule in rules]
    if not set_ups:
        return sequences
    turn = _product_turns(list(dict.fromkeys(lot.product for lot in lots)), set_ups)
    first_due = {lot.product: lot.due for lot in sorted(lots, key=lambda lot: -lot.due)}
    dates: Sequence[Callable[[Lot], int]] = (
        lambda _: 0,
        lambda lot: first_due[lot.product],
        lambda lot: lot.due,
    )
    return [
        sorted(lots, key=lambda lot: (not lot.is_waiting, date(lot), turn[lot.product], lot.due))
        for date in dates
    ] + sequences


def _product_turns(products: list[str | None], set_ups: Sequence[SetUp]) -> dict[str | None, int]:
    """By the nearest-neighbour rule: first what is set up, and then always the shortest changeover."""

    def steps(before: str | None, after: str | None) -> int:
        changeovers = (set_up.changeovers.get((before, after)) for set_up in set_ups if after)
        return sum(changeover.length for changeover in changeovers if changeover)

    present = [set_up.product for set_up in set_ups]
    turns = [product for product in products if product in present]
    while left := [product for product in products if product not in turns]:
        turns.append(min(left, key=lambda product: steps((turns or present)[-1], product)))
    return {product: turn for turn, product in enumerate(turns)}


def _least_late(sequences: Sequence[Sequence[Lot]], empty_shop: Callable[[], "_Shop"]) -> tuple[int, "_Shop"]:
    tried = []
    for sequence in sequences:
        shop, late = empty_shop(), 0
        for lot in sequence:
            end = shop.group(lot) if lot.unbroken else shop.order(lot.orders[0], None)
            late += len(lot.orders) * max((len(shop.steps) + 1 if end is None else end) - 1 - lot.due, 0)
        tried.append((late, shop))
        if not late:
            break
    return min(tried, key=lambda entry: entry[0])


class _Shop:
    def __init__(
        self,
        units: Mapping[Any, Array],
        spare_kw: Array,
        stocks: Mapping[str, Stock],
        set_ups: Mapping[Any, SetUp],
    ) -> None:
        self.stocks = dict(stocks)
        self.set_ups: dict[Any, SetUp] = dict(set_ups)
        self.units, self.spare_kw = {pool: free.copy() for pool, free in units.items()}, spare_kw
        self.steps, self.drawn_kw = np.arange(len(spare_kw)), np.zeros(len(spare_kw))
        self.starts: list[Start] = []
        """Of the jobs and the changeovers."""

    @staticmethod
    def _any_between(marks: Array, first: Array, after: Array) -> Array:
        """Whether any step is marked from each `first` to just before its `after`."""
        counts = np.append(0, np.cumsum(marks))
        ends = np.clip([first, after], 0, len(marks))
        return np.asarray(counts[ends[1]] > counts[ends[0]])

    def _is_free(self, way: Operation) -> Array:
        """For each possible start, whether there is a unit, power, material and a crew for it."""
        is_short = self.spare_kw < self.drawn_kw + way.kw
        is_free = ~self._any_between(self.units[way.pool] < 1, way.starts, way.frees)
        for store in way.amounts.keys() & self.stocks.keys():
            is_free &= self.stocks[store].allows(way, store)
        if way.pool in self.set_ups:  # a job in a gap would change the changeover of the next
            is_free &= way.starts >= self.set_ups[way.pool].free
        return np.asarray(is_free & ~is_short[way.worked[:, : way.length]].any(axis=1))

    def _changeover(self, way: Operation) -> Operation | None:
        if not way.product:
            return None
        set_up = self.set_ups[way.pool]
        return set_up.changeovers.get((set_up.product, way.product))

    def _fits(self, way: Operation) -> Array:
        """For each possible start, whether it and its changeover can take place."""
        fits = self._is_free(way)
        if changeover := self._changeover(way):
            fits &= np.append(self._is_free(changeover), False)[changeover.latest(way.starts)]
        return fits

    def _book(self, way: Operation, step: int, count: int = 1) -> None:
        index = np.searchsorted(way.starts, step)
        worked = way.worked[index, : way.length]
        self.units[way.pool][step : way.frees[index]] -= count
        self.drawn_kw[worked] += count * way.kw

    def _use(self, way: Operation, step: int) -> None:
        for store in way.amounts.keys() & self.stocks.keys():
            gains = self.stocks[store].gains_after(way, store)[np.searchsorted(way.starts, step)]
            self.stocks[store] = replace(self.stocks[store], gains=gains)

    def _start(self, way: Operation, step: int) -> None:
        starts = [(way, step)]
        if changeover := self._changeover(way):
            starts.append((changeover, int(changeover.starts[changeover.latest(step)])))
        for start in starts:
            self._book(*start)
            self._use(*start)
        self.starts += starts
        if set_up := self.set_ups.get(way.pool):
            free = way.end(step) + way.setup
            self.set_ups[way.pool] = replace(set_up, product=way.product or set_up.product, free=free)

    def order(self, stages: Sequence[Passage], needed: int | None) -> int | None:
        """Books an order, so that it arrives for the step in which it is `needed`. Returns its end."""
        may_start, possible = np.ones(len(self.steps), bool), []
        for stage in stages:
            possible.append([(way, may_start[way.starts] & self._fits(way)) for way in stage.operations])
            arrives = np.zeros(len(self.steps), bool)
            for way, fits in possible[-1]:
                arrives |= np.isin(self.steps, way.ends[fits] + stage.transfer)
            may_start = self._any_between(arrives, self.steps - stage.wait, self.steps + 1)
        chosen: list[Start] = []
        for stage, ways in zip(stages[::-1], possible[::-1], strict=True):
            found = []
            for way, fits in ways:
                waits = 0 * way.ends if needed is None else needed - way.ends - stage.transfer
                found += [
                    (way, int(step)) for step in way.starts[fits & (waits >= 0) & (waits <= stage.wait)][:1]
                ]
            if not found:
                return None
            chosen.append(min(found, key=lambda start: start[0].end(start[1])))
            needed = chosen[-1][1]
        for start in chosen:
            self._start(*start)
        return chosen[0][0].end(chosen[0][1]) if chosen else 0

    def group(self, lot: Lot) -> int | None:
        """Books a group at the first step for which all its orders can arrive in time. Returns its end."""
        starts = [(way, int(step)) for way in lot.unbroken for step in way.starts[self._fits(way)]]
        for way, step in sorted(starts, key=lambda start: start[1] + start[0].length):
            booked, set_ups, stocks = len(self.starts), dict(self.set_ups), dict(self.stocks)
            self._start(way, step)
            needs = zip(lot.orders, lot.unbroken[way], strict=True)
            if all(self.order(stages, step + offset) is not None for stages, offset in needs):
                return step + way.length
            while len(self.starts) > booked:
                self._book(*self.starts.pop(), count=-1)
            self.set_ups, self.stocks = set_ups, stocks
        return None
