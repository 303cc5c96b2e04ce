"""The physics that machines with a learnt bias share."""

from collections.abc import Iterator

import numpy as np

from ehms.assets.parts.switching.physics import Machine, SwitchState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.bias import MOST_BIAS, Bias
from ehms.plugin.capabilities import ExplainsItself, HasBias
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.spec.base import KeyPath

# Beside a machine's measured setpoints: the kW that it reports, or NaN.
DRAWN = "drawn"


class BiasedMachine(Machine, HasBias, ExplainsItself):
    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        rules = self.switching
        runs_at_first = rules.initial and rules.initial.running
        if runs_at_first and rules.phases and rules.start_delay and not (rules.final or rules.scheduled):
            cause = "a plan may leave it off, since the next start-up then falls beyond the plan's end"
            yield ("initial",), f"{cause}; if it is needed again, write 'final: {{running: true}}'"

    def bias(self, snapshot: Snapshot) -> Bias:
        return self.state(snapshot).bias

    def with_bias(self, snapshot: Snapshot, bias: Bias) -> SwitchState:
        return self.state(snapshot).model_copy(update={"bias": bias})

    def power_factor(self, result: SimulationResult) -> Array | float:
        """On its stated power: as it is measured, or else as it was learnt.

        Whatever the machine's own meter shows is thus never left for the site's meter to explain.
        """
        setpoints, learnt = result.setpoints[self.name], self.bias(result.snapshot).power
        if DRAWN not in setpoints or (stated := self.stated_kw(setpoints)) is None:
            return learnt
        measured = setpoints[DRAWN] / np.where(stated > 0, stated, np.nan)
        return np.asarray(np.clip(np.nan_to_num(measured, nan=learnt), 1 - MOST_BIAS, 1 + MOST_BIAS))
