from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehms.assets.parts.bias import DRAWN, BiasedMachine
from ehms.assets.parts.changeovers.physics import Changeovers, Stay
from ehms.assets.parts.output.reach import Mode
from ehms.assets.parts.phases.physics import Phase, add_phases, note_peak, raise_ratings
from ehms.assets.parts.switching.ends import Initial
from ehms.assets.parts.switching.physics import Switching
from ehms.assets.parts.switching.state import SetupState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import SoftConstraint
from ehms.plugin.asset import Signal, Stage
from ehms.series.clock import Instant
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
        self,
        name: str,
        switching: Switching,
        states: list[OperatingState],
        standby_kw: float,
        changeovers: Changeovers | None = None,
    ) -> None:
        super().__init__(name, switching)
        self.states, self.changeovers, self.counts_switchings = states, changeovers, changeovers is not None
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
        self.declare_phases()
        raise_ratings(self.most_taken, self.most_made, self.all_phases)

    @property
    def all_phases(self) -> list[Phase]:
        return [*super().all_phases, *(self.changeovers.by_pair.values() if self.changeovers else ())]

    def modes(self) -> list[Mode]:
        at_work = [Mode(state.takes, state.makes) for state in self.states]
        return at_work + [Mode(phase.takes, phase.makes) for phase in self.all_phases]

    def earlier_stay(self, changeovers: Changeovers, snapshot: Snapshot) -> Stay:
        state = self.state(snapshot)
        ready = self.switching.starting_until(state, snapshot.grid.start)
        return changeovers.earlier(state.setup_state or SetupState(), ready)

    def phase_end(self, snapshot: Snapshot) -> Instant:
        end, rules = super().phase_end(snapshot), self.changeovers
        stay = self.earlier_stay(rules, snapshot) if rules and rules.by_pair else None
        return max(end, stay.ready) if stay and stay.state else end

    def activity(self, values: Mapping[str, Any]) -> str | None:
        if (phase := super().activity(values)) or not values["on"]:
            return phase
        return "to " * bool(values.get("changing")) + self.states[int(values["state"]) - 1].name

    def cut_short_at(self, snapshot: Snapshot, moment: Instant) -> SoftConstraint | None:
        rules = self.changeovers
        if rules and moment < rules.committed_until(self.earlier_stay(rules, snapshot), snapshot):
            return rules.commitment
        return super().cut_short_at(snapshot, moment)

    def simulate(self, result: SimulationResult) -> None:
        on, asked = self.running(result), result.setpoints[self.name]["state"]
        unknown = (asked < 0) | (asked > len(self.states)) | (on != (asked > 0))
        result.checks.forbid(self.name, "is in a state that it does not have", unknown)
        state = np.clip(asked, 0, len(self.states)).astype(int)
        seen = result.setpoints[self.name].get("seen", True)
        share, bias = self.running_share(result), self.bias(result.snapshot)
        spent, before = self.between_runs(result, share, self.kw[0]), self.state(result.snapshot)
        result.report.outputs[self.name].update(on=(share > 0) * 1.0, state=state * (share > 0) * 1.0)
        after = self.switching.simulate(result, on, before)
        if self.changeovers:
            stay, runs_from = (
                self.earlier_stay(self.changeovers, result.snapshot),
                self.switching.runs_from(result, on, before),
            )
            changes, setup = self.changeovers.simulate(result, state * on, runs_from, stay)
            changing = sum((filled for _, filled in changes), result.zeros())
            result.show(self.name, "changing", changing, "")
            share, spent = share - changing, spent + changes
            after = after.model_copy(update={"setup_state": setup})
        for flows, totals in ((self.takes, result.flows.taken), (self.makes, result.flows.made)):
            for store, by_state in flows.items():
                totals[store] += (
                    by_state[state] * (1 if store in self.crews else share * bias.flow(store)) * seen
                )
        work_kw = self.power_factor(result) * self.kw[state]
        result.draw(self.name, share * work_kw + add_phases(result, spent))
        if self.changeovers or self.switching.phases:
            note_peak(result, self.name, spent, work_kw, share)
        result.leave(self.name, after)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        on, setup = (
            self.last_known(snapshot, measured["on"]),
            self.state(snapshot).setup_state or SetupState(),
        )
        assumed = commanded.get("state") or self._number(setup.told or setup.setup)
        # A machine that is still starting reports no state.
        state = np.where(measured["state"] > 0.5, measured["state"], assumed).round()
        return {
            **self.actual_standby(snapshot, on, measured, commanded),
            "on": on,
            "state": on * np.minimum(state, len(self.states)),
            "seen": ~np.isnan(measured["on"]),
            DRAWN: measured["power"],
        }

    def _number(self, name: str) -> int:
        """Of the state with this name, or else of the first."""
        return next((number for number, state in enumerate(self.states, 1) if state.name == name), 1)

    def running_setpoints(self, initial: Initial) -> dict[str, float]:
        return {"state": self._number(initial.setup)}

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
        kw = np.append(self.expected_kw(snapshot), [phase.kw for phase in self.all_phases])
        return float(kw.min()), float(kw.max())


def _by_state(flows: list[dict[str, float]]) -> dict[str, Array]:
    names = dict.fromkeys(name for by_store in flows for name in by_store)
    return {name: np.array([0.0, *(by_store.get(name, 0.0) for by_store in flows)]) for name in names}
