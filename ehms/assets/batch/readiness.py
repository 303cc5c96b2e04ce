"""A batch unit's standby levels. It must have started up before a batch, and may shut down after one."""

from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.phases.physics import STANDBY, Phases, add_phases, note_peak, share_before
from ehms.assets.parts.switching.rules import Switching
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.series.grid import Array
from ehms.series.steps import ROUNDING


@dataclass(frozen=True)
class Readiness:
    switching: Switching
    """On is ready for work, or starting up."""
    phases: Phases

    def state(self, stored: SwitchState | None, snapshot: Snapshot, is_at_work: bool) -> SwitchState:
        """A unit that is found at work is ready, whatever was assumed."""
        initial, zone = self.switching.initial, self.switching.zone
        state = stored or (
            initial.applied_to(SwitchState(), snapshot.grid.start, zone) if initial else SwitchState()
        )
        return SwitchState(on=True) if is_at_work and not state.on else state

    def level(self, state: SwitchState) -> int:
        return 0 if state.on else self.phases.shallowest(state)

    def simulate(
        self, result: SimulationResult, state: SwitchState, occupied: Array, work_kw: Array, ready_kw: float
    ) -> SwitchState:
        """Draw its power, and return its next state. `work_kw` is what its batches add to `ready_kw`."""
        name, grid = self.switching.asset, result.grid
        on = (result.setpoints[name][STANDBY] < 0.5) | occupied
        course = self.switching.course(result, on, state)
        # The start-up may have been commanded a little after its step's boundary.
        is_ready = course.runs_from <= grid.starts + result.snapshot.lateness + ROUNDING
        result.checks.forbid(
            name, "starts a batch before it has started up", occupied & ~is_ready, blocking=True
        )
        ready = on * (1 - share_before(grid, course.runs_from))
        result.draw(name, np.maximum(add_phases(result, course.spent) + ready_kw * ready + work_kw, 0))
        note_peak(result, name, course.spent, result.zeros() + ready_kw, ready)
        return self.switching.simulate(result, on, state)
