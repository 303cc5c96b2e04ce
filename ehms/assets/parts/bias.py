"""The physics that machines with a learnt bias share."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ehms.assets.parts.phases.physics import Phase
from ehms.assets.parts.switching.physics import Machine, SwitchState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset
from ehms.plugin.bias import MOST_BIAS, Bias
from ehms.plugin.capabilities import ExplainsItself, HasBias, Resource
from ehms.series.clock import MINUTE, Instant
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array
from ehms.spec.base import KeyPath

# Beside a machine's measured setpoints: the kW that it reports, or NaN.
DRAWN = "drawn"


class BiasedMachine(Machine, HasBias, ExplainsItself):
    unstorable: Sequence[str] = ()
    """The stores and carriers of its flows that must match those of other assets at every moment."""

    @property
    def all_phases(self) -> list[Phase]:
        return list(self.switching.phases or ())

    def connect(self, assets: Mapping[str, Asset]) -> None:
        super().connect(assets)
        stores = (assets[name] for name in self.most_taken | self.most_made)
        self.unstorable = [
            store.name for store in stores if isinstance(store, Resource) and not store.is_storable
        ]

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        rules = self.switching
        runs_at_first = rules.initial and rules.initial.running
        if runs_at_first and rules.phases and rules.start_delay and not (rules.final or rules.scheduled):
            cause = "a plan may leave it off, since the next start-up then falls beyond the plan's end"
            yield ("initial",), f"{cause}; if it is needed again, write 'final: {{running: true}}'"
        if uneven := [phase.time / MINUTE for phase in self.all_phases if phase.time % rules.step]:
            cause = f"a phase of {uneven[0]:g} min ends within a step, and"
            for store in self.unstorable[:1]:
                yield (), f"{cause} plans match the flows of {store} only as a step's mean; use whole steps"
            if rules.step > QUARTER:
                advice = "if you pay one, use steps of 15 min"
                yield (), f"{cause} a demand charge is planned on a step's mean; {advice}"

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
