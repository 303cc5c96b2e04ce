"""Learns each machine's bias from its own signals and from the levels of its stores.

A reported rate is compared with the setpoint. A level is compared with the flows at the reported rates, so it
shows only what the rates do not. The two factors multiply.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from ehms.control.inputs.bias.evidence import LEAST_BIAS, Balance, Ratio
from ehms.control.inputs.bias.levels import LevelWatch
from ehms.control.inputs.switchings import RAMP
from ehms.domain.result import SimulationResult
from ehms.plugin.asset import STATUS_SIGNALS
from ehms.plugin.bias import MOST_BIAS, POWER, Bias
from ehms.plugin.capabilities import HasBias, HasPhases, HasRate, HoldsStock, Resource
from ehms.plugin.messages import Key
from ehms.series.grid import Array
from ehms.site.site import Site

# Seconds after a change from which a machine's own signals count. They show by themselves if it still ramps.
_SETTLING = 30.0
# A rate setpoint that moves by more than this share of the highest rate is such a change.
_RATE_CHANGE = 0.1


class _MachineRecord(BaseModel):
    rates: str = ""
    """The range of rates that the site file gave it."""
    written: dict[str, str] = Field(default_factory=dict)
    """Per store and for the power, what the site file said."""
    rate: Ratio = Field(default_factory=Ratio)
    power: Ratio = Field(default_factory=Ratio)
    allowed_for: dict[str, float] = Field(default_factory=dict)
    """Per store, the bias of the rate that its line includes since it was corrected."""


class _Records(BaseModel):
    machines: dict[str, _MachineRecord] = Field(default_factory=dict)
    stores: dict[str, Balance] = Field(default_factory=dict)


class BiasLearner:
    def __init__(self, site: Site, checkpoint: Mapping[str, Any]) -> None:
        self.site, saved = site, _Records.model_validate(checkpoint)
        self.machines = site.having(HasBias)
        self._stores = {name: self._stores_of(machine) for name, machine in self.machines.items()}
        self._watches = {}
        for name, store in site.having(HoldsStock).items():
            machines = [self.machines[machine] for machine, stores in self._stores.items() if name in stores]
            most_flow = max(((m.most_taken | m.most_made)[name] for m in machines), default=0.0)
            if most_flow and "level" in store.signals:
                self._watches[name] = LevelWatch(store, most_flow)
        self._records = _Records(
            machines={name: saved.machines.get(name, _MachineRecord()) for name in self.machines},
            stores={name: saved.stores.get(name, Balance()) for name in self._watches},
        )
        self._steady: dict[str, tuple[dict[str, float], float]] = {}
        """Per machine, how it has been running, and for how many seconds."""
        for name in self.machines:
            self._forget_what_was_corrected(name)

    def checkpoint(self) -> dict[str, Any]:
        return self._records.model_dump(exclude_defaults=True)

    def _stores_of(self, machine: HasBias) -> list[str]:
        """Where flows must match at every moment, a learnt difference could leave no way to run at all."""
        names = machine.stated_flows(dict.fromkeys(machine.setpoints, np.zeros(1)))
        stores = [store for name in names if isinstance(store := self.site.assets[name], Resource)]
        return [store.name for store in stores] if all(store.is_storable for store in stores) else []

    def _forget_what_was_corrected(self, name: str) -> None:
        machine, record, written = self.machines[name], self._records.machines[name], self._written(name)
        if (rates := str(machine.rate) if isinstance(machine, HasRate) else "") != record.rates:
            record = self._records.machines[name] = _MachineRecord(rates=rates)
        for key in (key for key in written if written[key] != record.written.get(key)):
            if key == POWER:
                record.power = Ratio()
                continue
            # A machine goes on reporting its lower rate, which must not be taken off the new value again.
            record.allowed_for[key] = record.rate.factor if key in record.written else 1.0
            if balance := self._records.stores.get(key):
                balance.factors.pop(name, None)
                balance.stretches = []
        record.written = written

    def _written(self, name: str) -> dict[str, str]:
        """A flow's rating is part of it, since the rate of a state can change that too."""
        machine, data = self.machines[name], self.site.document.data
        ratings, written = machine.most_taken | machine.most_made, {}
        for key, values in machine.stated.items():
            texts = [reduce(getitem, (*machine.place, *value.path), data) for value in values]  # type: ignore[arg-type]
            written[key] = str([*texts, ratings.get(key)])
        return written

    def _of_rate(self, name: str, store: str) -> float:
        """The factor on a flow that follows from the reported rate alone."""
        record, follows = self._records.machines[name], self._follows_rate(name, store)
        return record.rate.factor / record.allowed_for.get(store, 1.0) if follows else 1.0

    def _factors(self, name: str) -> dict[str, float]:
        """As they were learnt, without bounds: per store, and for the power."""
        factors = {POWER: self._records.machines[name].power.factor}
        for store in self._stores[name]:
            balance = self._records.stores.get(store)
            factor = self._of_rate(name, store) * (balance.factors.get(name, 1.0) if balance else 1.0)
            factors[store] = round(factor, 2) if abs(factor - 1) >= LEAST_BIAS - 1e-9 else 1.0
        return factors

    def bias(self, name: str) -> Bias:
        factors = {key: _bounded(key, factor) for key, factor in self._factors(name).items()}
        return Bias(
            rate=_bounded("rate", self._records.machines[name].rate.factor),
            power=factors.pop(POWER),
            flows={store: factor for store, factor in factors.items() if factor != 1},
        )

    def advice(self) -> Iterator[tuple[str, str]]:
        """The key and the message of an alarm for each bias. Flows that are off alike share one."""
        for name, machine in self.machines.items():
            alike = defaultdict(list)
            for key, factor in self._factors(name).items():
                if factor != 1:
                    alike[key == POWER, factor].append(key)
            for (_, factor), keys in alike.items():
                yield f"bias:{name}:{'+'.join(keys) or 'power'}", self._advice_on(machine, keys, factor)

    def _advice_on(self, machine: HasBias, keys: list[str], factor: float) -> str:
        size = f"{abs(factor - 1) * 100:.0f} % {'more' if factor > 1 else 'less'}"
        found = " and ".join(
            f"{'makes' if key in machine.most_made else 'takes'} {size} {key}" if key else f"draws {size}"
            for key in keys
        )
        allowed = abs(_bounded(keys[0], factor) - 1)
        effect = {abs(factor - 1): "that", 0: "none of that"}.get(allowed, f"{allowed * 100:.0f} %")
        corrections = "; ".join(
            self.site.document.describe((*machine.place, *value.path), value.correction(factor))
            for key in keys
            for value in machine.stated[key]
        )
        return f"{machine.name} {found} than stated, and plans allow for {effect}. {corrections}"

    def observe(
        self,
        result: SimulationResult,
        measured: Mapping[Key, Array],
        commanded: Mapping[str, Mapping[str, float]],
        news: Mapping[str, Mapping[str, float]],
    ) -> None:
        """Learn from one tick of the estimator. `news` are the readings that came at its end."""
        steady_for, flows = {}, {}
        for name, machine in self.machines.items():
            is_overruled = any(np.any(measured.get((name, signal), 0) > 0.5) for signal in STATUS_SIGNALS)
            setpoints = {} if is_overruled or not commanded.get(name, {}).get("on") else commanded[name]
            steady_for[name] = self._steady_for(machine, result, measured, setpoints)
            self._compare_signals(machine, result, measured, setpoints, steady_for[name] >= _SETTLING)
            flows[name] = machine.stated_flows(result.setpoints[name])
        for store, watch in self._watches.items():
            names = [name for name in self.machines if store in self._stores[name]]
            revision, expected = result.zeros(), {}
            for name in names:
                applied, flow = self.machines[name].bias(result.snapshot), flows[name][store]
                expected[name] = flow
                if self._follows_rate(name, store):  # the simulated rate is the reported one over its bias
                    allowed_for = self._records.machines[name].allowed_for.get(store, 1.0)
                    expected[name] = flow * applied.rate / allowed_for
                revision += expected[name] - applied.flow(store) * flow
            if min(steady_for[name] for name in names) < RAMP:
                stretch = watch.close()
            else:
                stretch = watch.observe(result, expected, revision, news.get(store, {}).get("level"))
            if stretch:
                self._records.stores[store].add(stretch)

    def _follows_rate(self, name: str, store: str) -> bool:
        machine = self.machines[name]
        return isinstance(machine, HasRate) and machine.follows_rate(store)

    def _steady_for(
        self,
        machine: HasBias,
        result: SimulationResult,
        measured: Mapping[Key, Array],
        setpoints: Mapping[str, float],
    ) -> float:
        """For how many seconds before this tick it has been running as it does, or standing still."""
        name, actual = machine.name, result.setpoints[machine.name]
        runs, highest = (
            measured.get((name, "on"), result.zeros() + np.nan),
            machine.rate.high if isinstance(machine, HasRate) else 1.0,
        )
        mode = {"on": float(runs[-1])}
        is_known = bool((actual["on"] == runs[-1]).all() and (runs == runs[-1]).all())
        is_known &= (
            not isinstance(machine, HasPhases) or machine.phase_end(result.snapshot) <= result.grid.start
        )
        for key in machine.setpoints.keys() & {"rate", "state"} if runs[-1] else ():
            is_fixed = isinstance(machine, HasRate) and machine.rate.low == highest
            is_known &= is_fixed or key in setpoints or not np.isnan(measured.get((name, key), np.nan)).any()
            mode[key] = setpoints.get(key, float(actual[key][-1])) / highest
        before, seconds = self._steady.get(name, ({}, 0.0))
        if not is_known or any(
            abs(value - before.get(key, np.inf)) > _RATE_CHANGE for key, value in mode.items()
        ):
            before, seconds = mode, 0.0
        self._steady[name] = (before, (seconds + result.grid.end - result.grid.start) * is_known)
        return seconds

    def _compare_signals(
        self,
        machine: HasBias,
        result: SimulationResult,
        measured: Mapping[Key, Array],
        setpoints: Mapping[str, float],
        is_steady: bool,
    ) -> None:
        name, grid, actual = machine.name, result.grid, result.setpoints[machine.name]
        record, seconds = self._records.machines[name], grid.ends - grid.starts

        def ratios(signal: str, stated: Array | float | None) -> Array:
            if stated is None or not is_steady or not actual["on"].all():
                return result.zeros() + np.nan
            reported = measured.get((name, signal), result.zeros() + np.nan)
            # A machine that reports next to nothing is idling, or its signal is dead.
            return np.where(
                (reported > 0.1 * stated) & (stated > 0), reported / np.maximum(stated, 1e-9), np.nan
            )

        if self._stores[name] and "rate" in setpoints:
            record.rate.add(ratios("rate", setpoints["rate"]), seconds)
            actual = {**actual, "rate": result.zeros() + setpoints["rate"]}  # a plan knows only the setpoint
        record.power.add(ratios("power", machine.stated_kw(actual)), seconds)


def _bounded(key: str, factor: float) -> float:
    return min(max(factor, 1 - MOST_BIAS), 1 + MOST_BIAS if key == POWER else 1)
