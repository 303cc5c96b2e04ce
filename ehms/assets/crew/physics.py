from collections.abc import Mapping
from datetime import tzinfo

import numpy as np

from ehms.assets.parts.audit import is_open, samples
from ehms.domain.checks import Checks
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Signal, Stage
from ehms.plugin.capabilities import Audited, Measured, Stateful
from ehms.plugin.state import State
from ehms.series.calendar import Window, inside
from ehms.series.clock import DAY, Instant
from ehms.series.grid import Array, TimeGrid


class CrewState(State):
    present: float | None = None
    """The headcount as last reported. It holds until the next change of shift."""
    until: Instant = 0.0


class Crew(Stateful[CrewState], Measured, Audited):
    kind = "crew"
    stage = Stage.STORES

    def __init__(self, name: str, shifts: list[tuple[tuple[Window, ...], int]], zone: tzinfo) -> None:
        super().__init__(name)
        self.shifts, self.zone = shifts, zone
        self.signals["present"] = Signal("how many are at work now", kind="integer", replans=True)

    @property
    def too_few(self) -> SoftConstraint:
        """Soft, so that a run which cannot stop still leaves a plan when people are missing."""
        return SoftConstraint(
            self.name, "fewer people than the running processes need", Rank.CONNECTION, "people", 1.0
        )

    def initial_state(self) -> CrewState:
        return CrewState()

    def _changes(self, start: Instant, end: Instant) -> list[Instant]:
        spans = (span for when, _ in self.shifts for w in when for span in w.spans(start, end, self.zone))
        return [edge for span in spans for edge in span if start < edge < end]

    def people(self, snapshot: Snapshot) -> Array:
        """The fewest who are there at any moment of each step."""
        grid, state = snapshot.grid, self.state(snapshot)
        fine = TimeGrid(np.union1d(grid.edges, self._changes(grid.start, grid.end)))
        people = sum(
            (count * inside(when, fine, self.zone) for when, count in self.shifts), np.zeros(len(fine))
        )
        if state.present is not None:
            people = np.where(fine.starts < state.until, state.present, people)
        return np.minimum.reduceat(people, np.searchsorted(fine.edges, grid.starts))

    def simulate(self, result: SimulationResult) -> None:
        people, working = self.people(result.snapshot), result.flows.taken[self.name]
        result.checks.shortfall(self.too_few, working - people)
        result.report.outputs[self.name]["present"] = people
        result.show(self.name, "working", working, "people")
        result.leave(self.name, self.state(result.snapshot))

    def audit(self, result: SimulationResult, checks: Checks) -> None:
        state = self.state(result.snapshot)
        moments, firsts = samples([window for when, _ in self.shifts for window in when], result.grid)
        people = sum((count * is_open(when, moments, self.zone) for when, count in self.shifts), 0 * moments)
        if state.present is not None:  # a report may end within a step, whose rest is then not judged
            reported = moments < result.grid.ends[result.grid.starts < state.until].max(initial=-np.inf)
            people = np.where(moments < state.until, state.present, np.where(reported, np.inf, people))
        checks.shortfall(self.too_few, result.flows.taken[self.name] - np.minimum.reduceat(people, firsts))

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> CrewState:
        now = snapshot.grid.start
        return CrewState(
            present=max(news["present"], 0), until=min([now + DAY, *self._changes(now, now + DAY)])
        )
