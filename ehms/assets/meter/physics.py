from collections.abc import Mapping

import numpy as np

from ehms.core.asset import Asset, Signal, Stage, State
from ehms.core.ledger import Ledger
from ehms.core.snapshot import Snapshot
from ehms.series.clock import HOUR
from ehms.series.grid import Array

METER = "grid"

# Hours over which the unexplained load is averaged, and in which a recent change is expected to fade.
_RECENT, _LASTING, _FADING = 5 / 60, 24.0, 2.0


class MeterState(State):
    """How much more the meter reads than the site file explains."""

    recent_kw: float = 0.0
    lasting_kw: float = 0.0
    hours_seen: float = 0.0


class Meter(Asset):
    kind = "meter"
    stage = Stage.METER

    def __init__(self) -> None:
        super().__init__(METER)
        self.signals["power"] = Signal("the power drawn at the utility's meter", "kW", required=True)

    def unexplained_kw(self, snapshot: Snapshot) -> Array:
        state, grid = self.recall(snapshot, MeterState()), snapshot.grid
        fade = np.exp(-(grid.starts - grid.start) / HOUR / _FADING)
        return state.lasting_kw + (state.recent_kw - state.lasting_kw) * fade

    def replay(self, ledger: Ledger) -> None:
        explained = sum(ledger.power.values(), ledger.zeros())
        state = self.recall(ledger.snapshot, MeterState())
        if measured := ledger.setpoints.get(self.name):
            ledger.grid_kw = measured["power"]
            state = _learned(state, ledger.grid_kw - explained, ledger.grid.hours)
        else:
            ledger.grid_kw = explained + self.unexplained_kw(ledger.snapshot)
        ledger.outputs[self.name]["power"] = ledger.grid_kw
        ledger.leave(self.name, state)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        return {"power": measured["power"]}


def _learned(state: MeterState, unexplained_kw: Array, hours: Array) -> MeterState:
    known = ~np.isnan(unexplained_kw)
    seen = float(hours[known].sum())
    if not seen:
        return state
    mean = float(unexplained_kw[known] @ hours[known]) / seen
    hours_seen = min(state.hours_seen + seen, _LASTING)

    def towards_mean(old: float, memory: float) -> float:
        return old + (mean - old) * min(seen / min(memory, hours_seen), 1)

    return MeterState(
        recent_kw=towards_mean(state.recent_kw, _RECENT),
        lasting_kw=towards_mean(state.lasting_kw, _LASTING),
        hours_seen=hours_seen,
    )
