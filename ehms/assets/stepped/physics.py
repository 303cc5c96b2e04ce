from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehms.assets.parts.bias import DRAWN, BiasedMachine
from ehms.assets.parts.switching.physics import Switching
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Signal, Stage
from ehms.series.grid import Array


@dataclass(frozen=True)
class OperatingState:
    name: str
    kw: float
    takes: dict[str, float]
    """Per store, in an hour; per crew, the people."""
    makes: dict[str, float]


class SteppedProcess(BiasedMachine):
    stage = Stage.MACHINES

    def __init__(
        self, name: str, switching: Switching, states: list[OperatingState], standby_kw: float
    ) -> None:
        super().__init__(name, switching)
        self.states = states
        # Each is indexed by the state's number, with 0 for off.
        self.kw = np.array([standby_kw, *(state.kw for state in states)])
        self.takes, self.makes = _by_state([s.takes for s in states]), _by_state([s.makes for s in states])
        self.most_taken = {store: float(flows.max()) for store, flows in self.takes.items()}
        self.most_made = {store: float(flows.max()) for store, flows in self.makes.items()}
        numbers = ", ".join(f"{number} {state.name}" for number, state in enumerate(states, 1))
        self.setpoints = {
            "on": Signal("run or stop", kind="boolean"),
            "state": Signal(f"0 off, {numbers}", kind="integer"),
        }
        self.signals = {
            "on": Signal("whether it runs", kind="boolean", required=True),
            "state": Signal("its state; without it, the commanded one is assumed", kind="integer"),
            "power": Signal("its own power, from which a bias is learnt", "kW"),
        }

    def simulate(self, result: SimulationResult) -> None:
        on, asked = self.running(result), result.setpoints[self.name]["state"]
        unknown = (asked < 0) | (asked > len(self.states)) | (on != (asked > 0))
        result.checks.forbid(self.name, "is in a state that it does not have", unknown)
        state = np.clip(asked, 0, len(self.states)).astype(int)
        seen = result.setpoints[self.name].get("seen", True)
        share, bias = self.running_share(result), self.bias(result.snapshot)
        for flows, totals in ((self.takes, result.flows.taken), (self.makes, result.flows.made)):
            for store, by_state in flows.items():
                totals[store] += (
                    by_state[state] * (1 if store in self.crews else share * bias.flow(store)) * seen
                )
        result.report.outputs[self.name].update(on=(share > 0) * 1.0, state=state * (share > 0) * 1.0)
        result.draw(self.name, share * self.power_factor(result) * self.kw[state] + (1 - share) * self.kw[0])
        result.leave(self.name, self.switching.simulate(result, on, self.state(result.snapshot)))

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        on = self.last_known(snapshot, measured["on"])
        state = np.nan_to_num(measured["state"], nan=commanded.get("state") or 1).round()
        return {
            "on": on,
            "state": on * np.clip(state, 1, len(self.states)),
            "seen": ~np.isnan(measured["on"]),
            DRAWN: measured["power"],
        }

    def stated_kw(self, setpoints: Mapping[str, Array]) -> Array:
        return np.asarray(self.kw[np.clip(setpoints["state"], 0, len(self.states)).astype(int)])

    def stated_flows(self, setpoints: Mapping[str, Array]) -> dict[str, Array]:
        """A store that one state fills and another empties would need two factors, and gets none."""
        state = setpoints["state"].astype(int)
        return {
            store: sign * by_state[state]
            for sign, flows in ((-1, self.takes), (1, self.makes))
            for store, by_state in flows.items()
            if (store in self.takes) != (store in self.makes)
        }

    def expected_kw(self, snapshot: Snapshot) -> Array:
        """By the state's number, with the learnt bias."""
        return np.append(self.kw[0], self.kw[1:] * self.bias(snapshot).power)

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        kw = self.expected_kw(snapshot)
        return float(kw.min()), float(kw.max())


def _by_state(flows: list[dict[str, float]]) -> dict[str, Array]:
    names = dict.fromkeys(name for by_store in flows for name in by_store)
    return {name: np.array([0.0, *(by_store.get(name, 0.0) for by_store in flows)]) for name in names}
