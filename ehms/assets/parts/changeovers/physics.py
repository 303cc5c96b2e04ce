from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.phases.physics import Phase, Spent, segments, share_before, tolerated
from ehms.assets.parts.switching.state import SetupState
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.series.clock import Instant
from ehms.series.grid import Array

NO_CHANGEOVER = Phase()


@dataclass(frozen=True)
class Stay:
    """A machine's time in one operating state, by the states' numbers."""

    setup: int
    """The state that it was set up for at first; 0 if that is not known."""
    state: int
    changeover: Phase
    begins: Instant
    """When the changeover begins, which is after any start-up."""

    @property
    def ready(self) -> Instant:
        return self.begins + self.changeover.time


@dataclass(frozen=True, eq=False)
class Changeovers:
    asset: str
    names: tuple[str, ...]
    """Of the operating states, which are numbered from 1."""
    min_stays: tuple[float, ...]
    by_pair: Mapping[tuple[int, int], Phase]

    @property
    def commitment(self) -> SoftConstraint:
        """To finish the stay that began before the plan. Soft, since a full store may rule it out."""
        return SoftConstraint(self.asset, "stay in a state cut short", Rank.COMMITMENTS, "", 1.0)

    def number(self, name: str) -> int:
        return self.names.index(name) + 1 if name in self.names else 0

    def between(self, setup: int, state: int) -> Phase:
        return self.by_pair.get((setup, state), NO_CHANGEOVER)

    def earlier(self, state: SetupState, runs_from: Instant) -> Stay:
        """The stay from before the grid. `runs_from` is when a start-up that is under way will end."""
        setup, told = self.number(state.setup), self.number(state.told)
        begins = runs_from if state.since is None else state.since
        return Stay(setup, told, self.between(setup, told), begins)

    def committed_until(self, stay: Stay, snapshot: Snapshot) -> Instant:
        least = stay.changeover.time + self.min_stays[stay.state - 1] if stay.state else 0.0
        return stay.begins + least - tolerated(least, snapshot) if least else -np.inf

    def simulate(
        self, result: SimulationResult, told: Array, runs_from: Array, earlier: Stay
    ) -> tuple[Spent, SetupState]:
        """`told` is the state in each step, with 0 for off. A changeover that is broken off is lost."""
        grid, checks, steps = result.grid, result.checks, np.arange(len(told))
        is_committed = grid.starts < self.committed_until(earlier, result.snapshot)
        checks.shortfall(self.commitment, (is_committed & (told != earlier.state)) * 1.0)
        spent, setup, since = Spent(), earlier.setup, None
        for first, after in segments(told):
            if not (state := int(told[first])):
                continue
            goes_on, end = first == 0 and state == earlier.state, grid.edges[after]
            begins = max(runs_from[after - 1], grid.starts[first])
            if goes_on and earlier.begins < grid.start:
                begins = earlier.begins
            stay = Stay(setup, state, self.between(setup, state), float(begins))
            if stay.changeover.cost and not goes_on:
                result.bill.costs["changeovers"] += stay.changeover.cost
            share = share_before(grid, stay.ready) - share_before(grid, stay.begins)
            spent.append((stay.changeover, share * ((steps >= first) & (steps < after))))
            is_ready = stay.ready <= end + TIME_TOLERANCE
            if after < len(grid) and not is_ready:
                checks.break_rule(self.asset, "leaves a state before it has worked in it", after)
            elif (
                after < len(grid)
                and not goes_on
                and end < stay.ready + self.min_stays[state - 1] - TIME_TOLERANCE
            ):
                checks.break_rule(self.asset, "breaks its minimum stay in a state", after)
            setup, since = (state, stay.ready) if is_ready else (setup, stay.begins)
        is_timed = told[-1] and since is not None and -np.inf < since <= grid.end + TIME_TOLERANCE
        names = ("", *self.names)
        return spent, SetupState(setup=names[setup], told=names[told[-1]], since=since if is_timed else None)
