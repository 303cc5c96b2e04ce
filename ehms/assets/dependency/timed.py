"""A rule that ties an event of one machine to an event of another, some time before or after it."""

from dataclasses import dataclass

import numpy as np

from ehms.assets.dependency.physics import Dependency
from ehms.assets.parts.switching.physics import Machine
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank, SoftConstraint
from ehms.plugin.capabilities import Stateful
from ehms.plugin.state import State
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING, Steps

_REMEMBERED = 1000


class Recent(State):
    triggers: tuple[Instant, ...] = ()
    """The times of past triggers whose window is still open."""
    targets: tuple[Instant, ...] = ()


@dataclass(frozen=True, eq=False)
class Pairs:
    """Which triggers pair with which targets. The times are the past events', then each edge of the grid."""

    trigger_times: Array
    target_times: Array
    within: Array
    """For each trigger, the targets in its window."""
    judged: Array
    """The triggers whose answer cannot be left for later."""
    step: Array


class Timed(Dependency, Stateful[Recent]):
    counts_steps = True

    def __init__(
        self,
        name: str,
        machines: list[Machine],
        events: list[str],
        window: tuple[float, float],
        required: bool,
        steps: Steps,
    ) -> None:
        super().__init__(machines)
        self.name, self.events, self.window, self.required, self.steps = name, events, window, required, steps

    @property
    def broken(self) -> SoftConstraint:
        """Soft, since a run from before the plan may leave no way to keep it."""
        return SoftConstraint(self.name, "the rule is not kept", Rank.COMMITMENTS, "", 1.0)

    def initial_state(self) -> Recent:
        return Recent()

    def past(self, snapshot: Snapshot) -> tuple[tuple[Instant, ...], tuple[Instant, ...]]:
        state = self.state(snapshot)
        return state.triggers, state.targets

    def pairs(self, snapshot: Snapshot) -> Pairs:
        grid, past, (soonest, latest) = snapshot.grid, self.past(snapshot), self.window
        lag = np.append(self.steps.since_boundary(grid), 0)
        # A start or end that is only slightly late counts from the step's boundary, and "runs" always does.
        triggers, targets = (
            np.append(earlier, grid.edges - lag * ((lag <= snapshot.lateness + ROUNDING) | (event == "runs")))
            for earlier, event in zip(past, self.events, strict=True)
        )
        delay = targets[None, :] - triggers[:, None]
        within = (delay >= soonest - ROUNDING) & (delay <= latest + ROUNDING)
        within[: len(past[0]), : len(past[1])] = False
        position = np.arange(len(triggers)) - len(past[0])
        closed = triggers + latest + snapshot.lateness + ROUNDING < grid.end
        judged = closed | ((position >= 0) & (not snapshot.open_ended))
        return Pairs(triggers, targets, within, judged, np.clip(position, 0, len(grid) - 1))

    def _happened(self, result: SimulationResult, side: int) -> Array:
        machine, event = self.machines[side], self.events[side]
        steps = {"starts": machine.starting, "ends": machine.stopping, "runs": machine.running}[event](result)
        cut_off = event == "ends" and machine.ends_with_the_plan and not result.snapshot.open_ended
        earlier = np.ones(len(self.past(result.snapshot)[side]), bool)
        return np.concatenate([earlier, steps, [cut_off and machine.running(result)[-1]]])

    def simulate(self, result: SimulationResult) -> None:
        pairs, grid = self.pairs(result.snapshot), result.grid
        triggers, targets = self._happened(result, 0), self._happened(result, 1)
        met = pairs.within[:, targets].any(axis=1)
        broken = triggers & (~met & pairs.judged if self.required else met)
        result.checks.shortfall(self.broken, np.bincount(pairs.step, broken, len(grid)))
        oldest = grid.end - result.snapshot.lateness - ROUNDING - self.steps.seconds * ("runs" in self.events)
        open_triggers = (
            triggers & ~broken & ~(met & self.required) & (pairs.trigger_times + self.window[1] >= oldest)
        )
        recent_targets = targets & (pairs.target_times - self.window[0] >= oldest)
        trigger_times = np.unique(pairs.trigger_times[open_triggers])[-_REMEMBERED:].tolist()
        target_times = np.unique(pairs.target_times[recent_targets])[-_REMEMBERED:].tolist()
        result.leave(self.name, Recent(triggers=tuple(trigger_times), targets=tuple(target_times)))
