import numpy as np

from ehms.assets.batch.physics import BatchUnit
from ehms.assets.parts.switching.physics import Machine
from ehms.domain.checks import TIME_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.asset import Asset, Stage
from ehms.plugin.capabilities import Stateful
from ehms.plugin.state import State
from ehms.series.clock import HOUR, Instant
from ehms.series.grid import Array

# Leading runs beyond this many earn the follower no further starts; it keeps the state bounded.
_MOST_WAITING = 1000


class Waiting(State):
    starts: tuple[Instant, ...] = ()
    """The leader's starts that the follower has not yet answered, oldest first."""


class Dependency(Asset):
    kind = "dependency"
    stage = Stage.LINKS

    def __init__(self, machines: list[Machine]) -> None:
        super().__init__(f"{type(self).__name__.lower()}({', '.join(machine.name for machine in machines)})")
        self.machines = machines
        for machine in machines:
            machine.is_linked = True

    def count_running(self, result: SimulationResult) -> Array:
        return sum((machine.running(result) for machine in self.machines), result.zeros())


class Answered(Dependency, Stateful[Waiting]):
    """Each start of the first machine is answered by a start of the second."""

    def initial_state(self) -> Waiting:
        return Waiting()

    def waiting(self, snapshot: Snapshot) -> tuple[Instant, ...]:
        return self.state(snapshot).starts

    @property
    def unanswered(self) -> SoftConstraint:
        """It is soft, because a start from before the plan may be impossible to answer."""
        return SoftConstraint(self.name, "a start that is owed is left out", Rank.COMMITMENTS, "", 1.0)


class Parallel(Dependency):
    def simulate(self, result: SimulationResult) -> None:
        result.checks.forbid(
            self.name, "do not run together", self.count_running(result) % len(self.machines) > 0
        )


class StartTogether(Dependency):
    """The machines start at the same moments. Each stops when it likes."""

    def __init__(self, machines: list[Machine]) -> None:
        super().__init__(machines)
        self.name = f"start_together({', '.join(machine.name for machine in machines)})"

    def simulate(self, result: SimulationResult) -> None:
        starts = sum((machine.starting(result) for machine in self.machines), result.zeros())
        result.checks.forbid(self.name, "do not start together", starts % len(self.machines) > 0)


class AtMost(Dependency):
    """No more than `count` of the machines and batch units work at once."""

    def __init__(self, machines: list[Machine], units: list[BatchUnit], count: int) -> None:
        super().__init__(machines)
        self.units, self.count = units, count
        names = ", ".join(member.name for member in (*machines, *units))
        self.name = f"exclusive({names})" if count == 1 else f"at_most({count} of {names})"

    def simulate(self, result: SimulationResult) -> None:
        """Batches that are found in progress may finish, however many they are."""
        working, carried = self.count_running(result), result.zeros()
        for unit in self.units:
            works, must = unit.working(result)
            working, carried = working + works, carried + must
        rule = "run at the same time" if self.count == 1 else "too many run at the same time"
        # A batch that runs late must hold up the start that would overlap it.
        result.checks.forbid(
            self.name, rule, working > np.maximum(carried, self.count), blocking=bool(self.units)
        )


class Sequential(Answered):
    """Each run of the second machine follows a finished run of the first."""

    def __init__(self, machines: list[Machine], equal_counts: bool) -> None:
        super().__init__(machines)
        self.equal_counts = equal_counts

    def owed(self, snapshot: Snapshot) -> Array:
        """Per step, how often the follower must have started by its end to answer earlier runs.

        Each is due within one horizon of the leader's start, or every new plan could put it off again.
        """
        grid = snapshot.grid
        deadlines = np.array(self.waiting(snapshot)) + (grid.end - grid.start)
        steps = np.clip(np.searchsorted(grid.ends, deadlines - TIME_TOLERANCE), 0, len(grid) - 1)
        return np.cumsum(np.bincount(steps, minlength=len(grid)))

    def simulate(self, result: SimulationResult) -> None:
        snapshot, grid = result.snapshot, result.grid
        leads, follows = (machine.starting(result) for machine in self.machines)
        waiting = list(self.waiting(snapshot))
        result.checks.forbid(self.name, "run at the same time", self.count_running(result) > 1)
        ahead = np.cumsum(follows) > len(waiting) + np.cumsum(leads)
        result.checks.forbid(self.name, "the second starts without a run of the first before it", ahead)
        if self.equal_counts and not snapshot.open_ended:
            result.checks.shortfall(self.unanswered, self.owed(snapshot) - np.cumsum(follows) * 1.0)
            # Runs from before the plan are answered first, so a new run needs all of those answered too.
            unequal = leads.any() and follows.sum() < len(waiting) + leads.sum()
            result.checks.forbid(
                self.name, "a run of the first is not followed by the second", leads & unequal
            )
        for step in np.flatnonzero(leads | follows):
            waiting += [float(grid.starts[step])] * int(leads[step])
            del waiting[: int(follows[step])]
        result.leave(self.name, Waiting(starts=tuple(waiting[-_MOST_WAITING:])))


class Interlocked(Answered):
    """The second machine starts exactly `gap` seconds after each start of the first."""

    counts_steps = True

    def __init__(self, machines: list[Machine], gap: float) -> None:
        super().__init__(machines)
        self.gap = gap

    def owed(self, snapshot: Snapshot) -> Array:
        """The steps in which the follower must start to answer earlier starts. One overdue is due at once."""
        due = np.array(self.waiting(snapshot)) + self.gap - snapshot.lateness - TIME_TOLERANCE
        return np.isin(np.arange(len(snapshot.grid)), np.searchsorted(snapshot.grid.starts, due))

    def simulate(self, result: SimulationResult) -> None:
        snapshot, grid = result.snapshot, result.grid
        leads, follows = (machine.starting(result) for machine in self.machines)
        owed = self.owed(snapshot)
        answers = np.abs(grid.starts[:, None] - grid.starts[leads] - self.gap) < TIME_TOLERANCE
        on_time = owed | answers.any(axis=1)
        result.checks.forbid(self.name, "the second starts at another time than the gap", follows & ~on_time)
        result.checks.shortfall(self.unanswered, (owed & ~follows) * 1.0)
        left_alone = leads.copy()
        left_alone[leads] = ~answers[follows].any(axis=0)
        if snapshot.open_ended:  # the answer may yet come
            left_alone &= grid.starts + self.gap < grid.end - TIME_TOLERANCE
        result.checks.forbid(self.name, "a start of the first is not followed after the gap", left_alone)
        waiting = [*self.waiting(snapshot), *grid.starts[leads].tolist()]
        for moment in grid.starts[follows]:
            waiting = [
                start for start in waiting if start + self.gap - snapshot.lateness > moment + TIME_TOLERANCE
            ]
        # A start that is more than an hour overdue no longer serves its purpose.
        result.leave(self.name, Waiting(starts=tuple(s for s in waiting if s + self.gap + HOUR > grid.end)))
