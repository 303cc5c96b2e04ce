"""Upper bounds on what can be made after a plan's end. An order that one of them rules out is late for sure.

The first bound has the ratings of the stores' own makers. Each further one follows the supply up to some
stores upstream: what they hold at the plan's end, and what their makers can add. The last is the room that
is left. All are linear in what the stores gain during the plan, so the model can keep a supply for an order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import HasBias, KeepsHours, WorksInLots
from ehms.series.grid import Array, TimeGrid


class Mode(NamedTuple):
    """What a machine takes and makes in an hour, or in one batch."""

    takes: Mapping[str, float]
    makes: Mapping[str, float]


@runtime_checkable
class Converts(Protocol):
    def modes(self) -> list[Mode]:
        """Its extreme ways to work. Whatever it does is a mix of them."""


@runtime_checkable
class CountsLots(Converts, Protocol):
    def most_made_by(self, store: str, spans: TimeGrid) -> Array:
        """From the first edge until each later one, including a lot that is under way."""


@runtime_checkable
class Holds(Protocol):
    @property
    def is_filled_by_machines_only(self) -> bool: ...

    @property
    def firm_capacity(self) -> float | None:
        """Its capacity, if only machines can make room in it."""

    def level(self, snapshot: Snapshot) -> float: ...


@dataclass
class Bound:
    """The most that can be made by a time is `by_then` + `held` + Σ weight · a store's gain in the plan."""

    worths: dict[tuple[str, str], float] = field(default_factory=dict)
    """Per maker and store, what a unit that it makes at its rating adds."""
    per_hour: float = 0.0
    fixed: float = 0.0
    """These three make up `by_then`."""
    held: float = 0.0
    weights: dict[str, float] = field(default_factory=dict)

    def stock(self, result: SimulationResult) -> float:
        flows, total = result.flows, self.held
        for store, weight in self.weights.items():
            flowed = (flows.made[store] - flows.taken[store]) @ result.grid.hours
            lots = (flows.added[store] - flows.removed[store]).sum() + flows.finishing[store]
            total += weight * float(flowed + lots)
        return total


class Reach:
    def __init__(self, stores: Mapping[str, float], assets: Mapping[str, Asset], snapshot: Snapshot) -> None:
        """`stores` are those whose inflow counts, each with the factor to a common unit."""
        self.stores, self.assets, self.snapshot = stores, assets, snapshot

    @cached_property
    def bounds(self) -> list[Bound]:
        """There is one for the way from each store upstream, and one for all stores up to each distance."""
        feeds = self._feeds
        ways, rings, ring = [], [], set(self.stores)
        for name in feeds:
            way = {name}
            for store in reversed(feeds):
                way |= {store} if way & set(feeds[store]) else set()
            ways.append(way)
        while (wider := ring.union(*(feeds[store] for store in ring))) != ring:
            rings.append(ring := wider)
        chosen = dict.fromkeys(frozenset(each - self.stores.keys()) for each in [set(), *ways, *rings])
        return [*map(self._supply, chosen), *self._room()]

    def by_then(self, moments: Array) -> Array:
        """A row for each bound, and a column for each moment. It is 0 for a moment within the plan."""
        end = self.snapshot.grid.end
        edges = np.unique(np.maximum(np.append(moments, end), end))
        most = np.zeros((len(self.bounds), len(edges)))
        if len(edges) > 1:
            spans, pairs = TimeGrid(edges), {pair for bound in self.bounds for pair in bound.worths}
            made = {(name, store): self._made_by(self.assets[name], store, spans) for name, store in pairs}
            for row, bound in zip(most, self.bounds, strict=True):
                rated = sum(worth * made[pair] for pair, worth in bound.worths.items())
                row[1:] = rated + bound.fixed + bound.per_hour * np.cumsum(spans.hours)
        return most[:, np.searchsorted(edges, moments).clip(max=len(edges) - 1)]

    def most(self, moments: Array, stocks: Array) -> Array:
        """By each moment, given each bound's `stock` at the plan's end."""
        least = (self.by_then(moments) + stocks[:, None]).min(axis=0)
        return np.asarray(np.maximum(least, 0) * (moments > self.snapshot.grid.end))

    def _made_by(self, maker: Asset, store: str, spans: TimeGrid) -> Array:
        if isinstance(maker, CountsLots):
            return maker.most_made_by(store, spans)
        hours = maker.working_hours(spans) if isinstance(maker, KeepsHours) else spans.hours
        return np.asarray(self._bias(maker, store) * maker.most_made[store] * np.cumsum(hours))

    def _bias(self, machine: Asset, store: str) -> float:
        return machine.bias(self.snapshot).flow(store) if isinstance(machine, HasBias) else 1.0

    def _makers(self, store: str) -> list[Asset]:
        return [asset for asset in self.assets.values() if store in asset.most_made]

    @cached_property
    def _feeds(self) -> dict[str, list[str]]:
        """Per store, those that supply its makers. Loops aside, a store comes before its supplies."""
        feeds: dict[str, list[str]] = {}
        finished: list[str] = []

        def visit(store: str) -> None:
            taken = (name for m in self._makers(store) if isinstance(m, Converts) for name in m.most_taken)
            feeds[store] = [name for name in taken if name not in self.stores and self._can_run_out(name)]
            for name in feeds[store]:
                if name not in feeds:
                    visit(name)
            finished.append(store)

        for store in self.stores:
            visit(store)
        return {store: feeds[store] for store in (*self.stores, *reversed(finished))}

    def _can_run_out(self, name: str) -> bool:
        return isinstance(store := self.assets[name], Holds) and store.is_filled_by_machines_only

    def _supply(self, limiting: frozenset[str]) -> Bound:
        """A maker that needs one of these stores counts through that store, and any other by its rating."""
        bound, worth, places = Bound(), defaultdict(float, self.stores), list(self._feeds)
        for place, store in enumerate(places):
            later = places[place + 1 :]
            # Each maker has its turn at the last of its stores, when the worth of all of them is known.
            for maker in (m for m in self._makers(store) if m.most_made.keys().isdisjoint(later)):
                made = {name: worth[name] for name in maker.most_made if worth[name]}
                inputs = [name for name in reversed(later) if name in limiting and name in maker.most_taken]
                modes = maker.modes() if made and isinstance(maker, Converts) else []
                values = [
                    sum(
                        each * self._bias(maker, name) * mode.makes.get(name, 0)
                        for name, each in made.items()
                    )
                    for mode in modes
                ]
                for name in inputs if modes else ():
                    if np.isfinite(best := _best_yield(modes, values, name) / self._bias(maker, name)):
                        worth[name] = max(worth[name], best)
                        # A batch that is under way has taken its material already.
                        bound.fixed += max(values) * isinstance(maker, WorksInLots)
                        break
                else:
                    bound.worths |= {(maker.name, name): each for name, each in made.items()}
        for name in places:
            if name in limiting and worth[name] and isinstance(holder := self.assets[name], Holds):
                bound.weights[name] = worth[name]
                bound.held += worth[name] * holder.level(self.snapshot)
        return bound

    def _room(self) -> Iterator[Bound]:
        bound = Bound(weights={store: -factor for store, factor in self.stores.items()})
        for name, factor in self.stores.items():
            store = self.assets.get(name)
            if not isinstance(store, Holds) or store.firm_capacity is None:
                return
            takers = [asset for asset in self.assets.values() if name in asset.most_taken]
            lot_makers = [maker for maker in self._makers(name) if isinstance(maker, WorksInLots)]
            busy = [maker for maker in lot_makers if maker.has_unfinished_work(self.snapshot)]
            # A lot that is under way arrives even if it does not fit. Lots are taken at no steady rate.
            if any(isinstance(taker, WorksInLots) for taker in takers) or not all(
                isinstance(maker, CountsLots) for maker in busy
            ):
                return
            arriving = sum(
                max(mode.makes.get(name, 0) for mode in maker.modes())
                for maker in busy
                if isinstance(maker, CountsLots)
            )
            bound.fixed += factor * max(store.firm_capacity - store.level(self.snapshot), arriving)
            bound.per_hour += factor * sum(taker.most_taken[name] for taker in takers)
        yield bound


def _best_yield(modes: Sequence[Mode], values: Sequence[float], store: str) -> float:
    """The most value for a unit from the store. It is infinite if some mode does without."""
    taken = (mode.takes.get(store, 0.0) for mode in modes)
    pairs = [(value, amount) for value, amount in zip(values, taken, strict=True) if value > 0]
    return max((value / amount if amount > 0 else np.inf for value, amount in pairs), default=0.0)
