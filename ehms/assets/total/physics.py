from collections.abc import Iterator, Mapping, Sequence
from datetime import tzinfo
from typing import Literal

import numpy as np

from ehms.assets.parts.output.dues import Due, Quota
from ehms.assets.parts.output.physics import Output, OutputState, Requirements
from ehms.assets.store.physics import Store
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Signal
from ehms.plugin.capabilities import Trend
from ehms.series.clock import DAY, Instant, local
from ehms.series.grid import Array, TimeGrid
from ehms.spec.base import KeyPath


class Total(Output[OutputState]):
    kind = "total"

    def __init__(
        self,
        name: str,
        unit: str,
        zone: tzinfo,
        members: Sequence[tuple[Store, float]],
        required: Requirements,
        least: float,
        levels: Sequence[Due | Quota],
    ) -> None:
        """Each member comes with the factor from its unit to this one."""
        super().__init__(name, unit, zone, {store.name: factor for store, factor in members}, required)
        self.members, self.least, self.levels = members, least, levels
        self._transfer: str | None = None
        self.add_totaliser()
        if least or levels:
            self.signals["level"] = Signal("what its stores hold, recorded only", unit)

    def connect(self, assets: Mapping[str, Asset]) -> None:
        movers = (
            a for a in assets.values() if all(self.stores.keys() & f for f in (a.most_made, a.most_taken))
        )
        self._transfer = next((asset.name for asset in movers), None)
        super().connect(assets)

    def cannot_be_made(self) -> str | None:
        if self._transfer:
            return f"'{self._transfer}' takes from one of its stores and fills one, which would count twice"
        return None if self.most_in else f"nothing makes any of {', '.join(self.stores)}"

    @property
    def is_storable(self) -> bool:
        return all(store.is_storable for store, _ in self.members)

    @property
    def scale(self) -> float:
        return sum(factor * store.scale for store, factor in self.members)

    @property
    def below_minimum(self) -> SoftConstraint:
        return SoftConstraint(self.name, "level below its minimum", Rank.BANDS, self.unit, self.scale)

    def level_short(self, due: Due) -> SoftConstraint:
        rule = (
            f"level short of {due.amount:g} {self.unit} due {local(due.deadline, self.zone):%Y-%m-%d %H:%M}"
        )
        return SoftConstraint(self.name, rule, Rank.PRODUCTION, self.unit, due.amount or 1.0)

    def initial_state(self) -> OutputState:
        return OutputState()

    def level(self, snapshot: Snapshot) -> float:
        return sum(factor * store.level(snapshot) for store, factor in self.members)

    def levels_due(self, grid: TimeGrid) -> list[Due]:
        """Those within the grid, and the next ones after it."""
        return [due for entry in self.levels for due in entry.during(grid.start, grid.end + DAY)]

    def simulate(self, result: SimulationResult) -> None:
        result.leave(self.name, self.simulate_output(result, self.state(result.snapshot)))
        if "level" not in self.signals:
            return
        grid, flows = result.grid, result.flows
        level, lots = result.zeros(), np.zeros(len(grid) + 1)
        for store, factor in self.stores.items():
            level += factor * flows.levels[store]
            lots += factor * np.append(flows.added[store] - flows.removed[store], flows.finishing[store])
        last_lot = 0.0 if result.snapshot.open_ended else lots[-1]
        result.report.outputs[self.name]["level"] = np.append(level[:-1], level[-1] + last_lot)
        if self.least:
            result.checks.shortfall(self.below_minimum, self.least - level)
        after_lots = np.append(self.level(result.snapshot), level) + lots
        for due in (due for due in self.levels_due(grid) if due.deadline <= grid.end):
            held = _level_at(due.deadline, grid, after_lots, level)
            result.checks.shortfall_once(
                self.level_short(due), due.amount - held, (due.deadline, due.deadline)
            )

    def readings(self, result: SimulationResult) -> dict[str, float]:
        return {**super().readings(result), "level": self.level(result.snapshot)}

    def nearness(self, level: float, share: float) -> Literal["low", "full"] | None:
        return "low" if self.least and level <= self.least + share * self.scale else None

    def trends(self) -> list[Trend]:
        return [Trend("level", "Levels", (self.least or None, None))] if "level" in self.signals else []

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        for index, due in enumerate(self.levels):
            if isinstance(due, Due) and due.deadline <= now:
                yield ("level", index), "its deadline has passed, so nothing is made for it"
        yield from super().warnings(now)


def _level_at(moment: Instant, grid: TimeGrid, after_lots: Array, level: Array) -> float:
    """On an edge of the grid, it is the level once the lots have changed hands."""
    if (step := grid.index(moment)) is None:
        return float(after_lots[-1])
    return float(np.interp(moment, grid.edges[step : step + 2], (after_lots[step], level[step])))
