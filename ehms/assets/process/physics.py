from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ehms.assets.parts.bias import DRAWN, BiasedMachine
from ehms.assets.parts.curves.physics import SHARE, VOLTAGE, PowerCurves
from ehms.assets.parts.output.reach import Mode
from ehms.assets.parts.phases.physics import add_phases, note_peak
from ehms.assets.parts.ramp.physics import RAMPED_RATE, Ramp
from ehms.assets.parts.switching.ends import Initial
from ehms.assets.parts.switching.physics import Switching
from ehms.assets.parts.switching.state import SwitchState
from ehms.domain.checks import RELATIVE_TOLERANCE
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.plugin.asset import Asset, Signal, Stage
from ehms.plugin.capabilities import CanTurnDown, HasRate, Resource
from ehms.series.clock import Instant
from ehms.series.grid import Array
from ehms.spec.fields import Range

# A fixed part while on, and a part per unit of rate.
Linear: TypeAlias = tuple[float, float]


class Process(BiasedMachine, HasRate, CanTurnDown):
    stage = Stage.MACHINES

    def __init__(
        self,
        name: str,
        switching: Switching,
        rate: Range,
        takes: dict[str, Linear],
        makes: dict[str, Linear],
        power: Linear | PowerCurves,
        standby_kw: float,
        ramp: Ramp | None = None,
    ) -> None:
        super().__init__(name, switching)
        self.ramp = ramp
        self.has_ramp = self.counts_switchings = ramp is not None
        self.rate, self.takes, self.makes, self.power, self.standby_kw = rate, takes, makes, power, standby_kw
        self.most_taken = {store: fixed + slope * rate.high for store, (fixed, slope) in takes.items()}
        self.most_made = {store: fixed + slope * rate.high for store, (fixed, slope) in makes.items()}
        self.setpoints = {
            "on": Signal("run or stop", kind="boolean"),
            "rate": Signal("rate to run at; 0 while off", rate.unit, highest=rate.high),
        }
        self.signals = {
            "on": Signal("whether it runs", kind="boolean", required=True),
            "rate": Signal(
                "its rate; without it, the commanded rate is assumed", rate.unit, highest=rate.high
            ),
            "power": Signal("its own power, from which a bias is learnt", "kW"),
        }
        self.declare_phases()
        self.curves = power if isinstance(power, PowerCurves) else None
        if self.curves:
            self.curves.add_to(self)
        self.generates = not isinstance(power, PowerCurves) and power[1] < 0

    @property
    def runs_freely(self) -> bool:
        """Whether being on means no more than a rate above zero."""
        return self.is_proportional and not (self.rate.low or self.switching.has_rules or self.is_linked)

    @property
    def is_proportional(self) -> bool:
        """Whether its power and its flows follow from its rate alone."""
        if isinstance(self.power, PowerCurves) or self.switching.phases or self.ramp:
            return False
        return not (
            self.standby_kw
            or any(linear[0] for linear in (self.power, *self.takes.values(), *self.makes.values()))
        )

    def connect(self, assets: Mapping[str, Asset]) -> None:
        super().connect(assets)
        rules = self.switching
        self.is_interchangeable = not (
            self.is_linked or self.ramp or rules.max_run or rules.final or rules.counts_switchings
        )

    def modes(self) -> list[Mode]:
        def at(rate: float, flows: dict[str, Linear]) -> dict[str, float]:
            return {store: fixed + slope * rate for store, (fixed, slope) in flows.items()}

        at_work = [
            Mode(at(rate, self.takes), at(rate, self.makes)) for rate in (self.rate.low, self.rate.high)
        ]
        return at_work + [Mode(phase.takes, phase.makes) for phase in self.all_phases]

    def follows_rate(self, store: str) -> bool:
        return bool(self.rate.unit) and not (self.takes | self.makes)[store][0]

    def simulate(self, result: SimulationResult) -> None:
        on, rate = self.running(result), result.setpoints[self.name]["rate"]
        tolerance = RELATIVE_TOLERANCE * self.rate.high
        in_range = (rate >= self.rate.low * on - tolerance) & (rate <= self.rate.high * on + tolerance)
        result.checks.forbid(self.name, "is outside its range of rates", ~in_range)
        seen = result.setpoints[self.name].get("seen", True)  # flows count only while `on` is reported
        share, bias = self.running_share(result), self.bias(result.snapshot)
        mean_rate = np.where(on, share, 1) * rate
        for flows, totals in ((self.takes, result.flows.taken), (self.makes, result.flows.made)):
            for store, (fixed, slope) in flows.items():
                stated = fixed * (on if store in self.crews else share) + slope * mean_rate
                totals[store] += bias.flow(store) * stated * seen
        result.report.outputs[self.name].update(on=(share > 0) * 1.0, rate=bias.rate * mean_rate)
        spent = self.between_runs(result, share, self.standby_kw)
        drawing, standby = share * self.power_factor(result), add_phases(result, spent)
        if isinstance(self.power, PowerCurves):
            standby_kva = standby * (1 + 1j * self.kvar_per_kw)
            self.power.simulate(result, self.name, rate / self.rate.high, drawing, standby_kva)
        else:
            result.draw(self.name, drawing * (self.power[0] + self.power[1] * rate) + standby)
        if self.switching.phases:
            work_kw = (result.loads.power[self.name] - standby) / np.where(share > 0, share, 1)
            note_peak(result, self.name, spent, work_kw, share)
        result.loads.headroom[self.name] = (
            bias.power * self.reserve_kw_per_rate * (mean_rate - self.rate.low * share)
        )
        state = self.state(result.snapshot)
        after = self.switching.simulate(result, on, state)
        if self.ramp:
            after = after.model_copy(update={"ramp_state": self.ramp.simulate(result, on, share > 0, state)})
        result.leave(self.name, after)

    def actual(
        self, snapshot: Snapshot, measured: Mapping[str, Array], commanded: Mapping[str, float]
    ) -> dict[str, Array]:
        on, latest = self.last_known(snapshot, measured["on"]), self.state(snapshot).ramp_state
        assumed = commanded.get("rate") or (latest.rate if latest else 0.0) or np.nan
        as_setpoint = measured["rate"] / self.bias(snapshot).rate
        known = np.maximum(np.where(np.isnan(as_setpoint), assumed, as_setpoint), 0)
        controls = self.curves.actual(measured, commanded) if self.curves else {}
        return {
            **controls,
            **self.actual_standby(snapshot, on, measured, commanded),
            **({RAMPED_RATE: self.ramp.followed(known, commanded.get("rate", 0.0))} if self.ramp else {}),
            "on": on,
            "rate": on * np.nan_to_num(known, nan=self.rate.high),
            "seen": ~np.isnan(measured["on"]),
            DRAWN: measured["power"],
        }

    def corrected(self, snapshot: Snapshot, news: Mapping[str, float]) -> SwitchState | None:
        state = self.state(snapshot)
        stated = state.ramp_state if state.ramp_state and state.ramp_state.anchored is None else None
        if not (self.ramp and stated and news.get("rate")):
            return None
        first = self.ramp.first_read(stated, news["rate"] / state.bias.rate, snapshot.grid.start)
        return state.model_copy(update={"ramp_state": first})

    def running_setpoints(self, initial: Initial) -> dict[str, float]:
        return {"rate": self.rate.high if initial.rate is None else initial.rate}

    def rates_in_reach(self, snapshot: Snapshot) -> tuple[float, float]:
        if self.ramp is None:
            return super().rates_in_reach(snapshot)
        reach = self.ramp.reach(snapshot, self.state(snapshot))
        return reach.lowest, reach.highest

    def stated_kw(self, setpoints: Mapping[str, Array]) -> Array | None:
        power, rate = self.power, setpoints["rate"]
        if not isinstance(power, PowerCurves):
            return None if self.generates else power[0] + power[1] * rate
        if power.follows_voltage:
            return None  # its bias could not be told from the effect of the voltage
        share = np.clip(rate / self.rate.high, power.lowest_share, 1)
        return power.active({**setpoints, SHARE: share, VOLTAGE: power.nominal_voltage})

    def stated_flows(self, setpoints: Mapping[str, Array]) -> dict[str, Array]:
        return {
            store: sign * (fixed * setpoints["on"] + slope * setpoints["rate"])
            for sign, flows in ((-1, self.takes), (1, self.makes))
            for store, (fixed, slope) in flows.items()
        }

    def power_range(self, snapshot: Snapshot) -> tuple[float, float]:
        power = self.power
        most = power.most_kw if isinstance(power, PowerCurves) else power[0] + power[1] * self.rate.high
        most *= self.bias(snapshot).power
        phases = self.switching.phases
        return min(most, 0.0), max(most, phases.most_kw if phases else self.standby_kw)

    @cached_property
    def least_running_kw(self) -> float:
        if isinstance(self.power, PowerCurves):
            return self.power.least_kw
        return min(self.power[0] + self.power[1] * rate for rate in (self.rate.low, self.rate.high))

    @cached_property
    def kw_per_rate_shed(self) -> float:
        """The power that each unit of rate above the lowest is sure to give back."""
        if not isinstance(self.power, PowerCurves):
            return max(self.power[1], 0.0)
        if self.rate.low == self.rate.high:
            return 0.0
        shares = np.linspace(self.power.lowest_share, 1, 65)
        kw = self.power.active(self.power.thriftiest(shares, np.array(self.power.voltages)[:, None]))
        return max(float(((kw[:, 1:] - kw[:, :1]) / (shares[1:] - shares[0])).min()) / self.rate.high, 0)

    @property
    def reserve_kw_per_rate(self) -> float:
        """A ramp leaves no time to answer a call for reserve."""
        return 0.0 if self.ramp else self.kw_per_rate_shed

    def can_turn_down(self, assets: Mapping[str, Asset]) -> bool:
        flows = (assets[name] for name in (*self.takes, *self.makes))
        tied = any(isinstance(store, Resource) and not store.is_storable for store in flows)
        return not tied and self.rate.low < self.rate.high and self.kw_per_rate_shed > 0

    def turned_down(
        self, snapshot: Snapshot, values: Mapping[str, Any], kw: float, until: Instant
    ) -> tuple[dict[str, Any], float, None]:
        state = self.state(snapshot)
        kw_per_rate = state.bias.power * self.kw_per_rate_shed
        less = min(kw / kw_per_rate, max(values["rate"] - self.rates_in_reach(snapshot)[0], 0))
        is_starting = state.starting or (not state.on and self.next_start_delay(snapshot))
        saved_kw = 0.0 if is_starting else less * kw_per_rate
        return {**values, "rate": round(values["rate"] - less, 9)}, saved_kw, None

    def safe_setpoints(self, snapshot: Snapshot) -> dict[str, float]:
        return {**super().safe_setpoints(snapshot), **(self.curves.resting_controls() if self.curves else {})}

    def disturbed(self, setpoints: Mapping[str, float], error: float) -> dict[str, float]:
        rate = min(max(setpoints["rate"] * (1 + error), self.rate.low), self.rate.high)
        told = {RAMPED_RATE: setpoints["rate"]} if self.ramp else {}
        return {**setpoints, **told, "rate": rate * setpoints["on"]}


class Converter(Process):
    """A process whose rate is the power that it yields."""

    kind = "converter"

    def stated_flows(self, setpoints: Mapping[str, Array]) -> dict[str, Array]:
        """Its efficiency ties its flows to its power, so only the bias of that is learnt."""
        return {}
