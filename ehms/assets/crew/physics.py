from collections.abc import Mapping
from datetime import tzinfo

import numpy as np

from ehms.core.asset import Signal, Stage
from ehms.core.capabilities import Stateful
from ehms.core.ledger import Ledger
from ehms.core.snapshot import Snapshot
from ehms.core.state import State
from ehms.core.wish import Rank, Wish
from ehms.series.calendar import Window, inside
from ehms.series.clock import DAY, Instant
from ehms.series.grid import Array, Grid


class CrewState(State):
    present: float | None = None
    """As last reported. It holds until the next change of shift."""
    until: Instant = 0.0


class Crew(Stateful[CrewState]):
    kind = "crew"
    stage = Stage.STORES

    def __init__(self, name: str, shifts: list[tuple[tuple[Window, ...], int]], zone: tzinfo) -> None:
        super().__init__(name)
        self.shifts, self.zone = shifts, zone
        self.signals["present"] = Signal("how many are at work now", kind="integer", replans=True)

    @property
    def too_few(self) -> Wish:
        """Soft, so that a run which cannot stop still leaves a plan when people are missing."""
        return Wish(self.name, "fewer people than the running processes need", Rank.CONNECTION, "people", 1.0)

    def initial_state(self) -> CrewState:
        return CrewState()

    def _changes(self, start: Instant, end: Instant) -> list[Instant]:
        spans = (span for when, _ in self.shifts for w in when for span in w.spans(start, end, self.zone))
        return [edge for span in spans for edge in span if start < edge < end]

    def people(self, snapshot: Snapshot) -> Array:
        """The fewest who are there at any moment of each step."""
        grid, state = snapshot.grid, self.state(snapshot)
        fine = Grid(np.union1d(grid.edges, self._changes(grid.start, grid.end)))
        people = sum(
            (count * inside(when, fine, self.zone) for when, count in self.shifts), np.zeros(len(fine))
        )
        if state.present is not None:
            people = np.where(fine.starts < state.until, state.present, people)
        return np.minimum.reduceat(people, np.searchsorted(fine.edges, grid.starts))

    def replay(self, ledger: Ledger) -> None:
        people, working = self.people(ledger.snapshot), ledger.taken[self.name]
        ledger.miss(self.too_few, working - people)
        ledger.outputs[self.name]["present"] = people
        self.show(ledger, "working", working, "people")
        ledger.leave(self.name, self.state(ledger.snapshot))

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> CrewState:
        now = snapshot.grid.start
        return CrewState(
            present=max(news["present"], 0), until=min([now + DAY, *self._changes(now, now + DAY)])
        )
