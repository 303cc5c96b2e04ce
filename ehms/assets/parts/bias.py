"""The physics that machines with a learnt bias share."""

import numpy as np

from ehms.assets.parts.switching.physics import Machine, SwitchState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.bias import MOST_BIAS, Bias
from ehms.plugin.capabilities import HasBias
from ehms.series.grid import Array

# Beside a machine's measured setpoints: the kW that it reports, or NaN.
DRAWN = "drawn"


class BiasedMachine(Machine, HasBias):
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
