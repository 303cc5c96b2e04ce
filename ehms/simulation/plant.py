"""A plant that obeys setpoints, on the site's own physics plus noise and imperfections."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER, UNLISTED, MeterState
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot, States
from ehms.plugin.bias import Bias
from ehms.plugin.capabilities import (
    Controllable,
    FollowsWeather,
    HasBias,
    HasPhases,
    HasRate,
    LimitsGroup,
    Measured,
    Resource,
    Switchable,
)
from ehms.series.clock import HOUR, Instant, floor_to
from ehms.series.grid import TimeGrid
from ehms.series.sources import Live
from ehms.simulation.imperfections import IDEAL, Imperfections
from ehms.simulation.instruments import MINUTE, Instruments
from ehms.simulation.machines import REASONS, Machines, Outage
from ehms.simulation.true_physics import advance_truly
from ehms.site.site import INSTANT, Site

# The unlisted load swings by half of its mean, with a period that fits no step and no day.
_UNLISTED_PERIOD = 1.7 * HOUR


class Plant:
    def __init__(
        self,
        site: Site,
        now: Instant,
        noise: float = 0.003,
        seed: int = 0,
        forecast_error: float = 0.0,
        imperfections: Imperfections = IDEAL,
    ) -> None:
        """`noise` is the spread of rates, demands and the meter; `forecast_error` that of the weather."""
        self.site, self.time, self.noise = site, now, noise
        self.states: States = {}
        self._commands: dict[str, tuple[dict[str, float], Instant]] = {}
        self.notices: list[tuple[Instant, str, Any]] = []
        self._stalls: dict[tuple[str, str], Instant] = {}
        self._random = np.random.default_rng(seed)
        self._errors: dict[str, float] = {}
        # Machines on either side of something that cannot be stored run in step, so their rates get no noise.
        unstorable = {name for name, asset in site.having(Resource).items() if not asset.is_storable}
        self._exact = unstorable | {
            name for name, asset in site.assets.items() if unstorable & {*asset.most_made, *asset.most_taken}
        }
        self.forecast_error = forecast_error
        weather = np.random.default_rng(seed + 1)
        self._swings = {
            (asset.name, name): (weather.uniform(12, 24) * HOUR, weather.uniform(0, 1))
            for asset in site.having(FollowsWeather).values()
            for name in asset.weather
        }
        self._signals = site.signals()
        self.imperfections, self.seed = imperfections, seed
        levels = {
            key: signal for key, signal in self._signals.items() if signal.span and key[0] not in unstorable
        }
        self._instruments = Instruments(imperfections, levels, np.random.default_rng([seed, 1]))
        self._machines = Machines(imperfections, self._exact, np.random.default_rng([seed, 2]))
        self._commanded = {asset.name: asset for asset in site.commanded}
        self._untouched = set(self._commanded)
        """The assets that have had no command yet, and go on as the site file's `initial` says."""
        self._switchable = site.having(Switchable)
        for name in self._switchable:
            for signal in REASONS:
                self._machines.draw_outage(name, signal, now)
        self._loads: list[tuple[float, Instant, str | None]] = []
        self._circuits = site.having(LimitsGroup)
        self._swinging_kw = imperfections.unlisted_share and imperfections.unlisted_share * self._most_kw()
        self._last_change = now
        self.draw_noise()

    def saved(self) -> dict[str, Any]:
        random = self._random.bit_generator.state
        saved = {"states": self.states, "commands": self._commands, "errors": self._errors, "random": random}
        if self.imperfections != IDEAL:
            saved["imperfect"] = {
                "machines": self._machines.saved(),
                "instruments": self._instruments.saved(),
            }
        return saved

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.states, self._commands, self._errors = saved["states"], dict(saved["commands"]), saved["errors"]
        self._untouched -= self._commands.keys()
        self._random.bit_generator.state = saved["random"]
        if "imperfect" in saved:
            self._machines.restore(saved["imperfect"]["machines"])
            self._instruments.restore(saved["imperfect"]["instruments"])

    def described(self) -> States:
        """The states in which the site's model allows for this plant's true bias and mean unlisted load."""
        unlisted_kw = self.imperfections.unlisted_kw + self._swinging_kw
        states = {METER: MeterState(recent_kw=unlisted_kw, lasting_kw=unlisted_kw).model_dump(mode="json")}
        for name, machine in self.site.having(HasBias).items():
            flow, power = self._machines.factors(machine)
            stores = (machine.most_made | machine.most_taken).keys() & self.site.having(Resource).keys()
            bias = Bias(rate=flow, flows=dict.fromkeys(stores, flow), power=power)
            states[name] = machine.with_bias(self._now(), bias).model_dump(mode="json")
        return states

    def _most_kw(self) -> float:
        snapshot = self.site.snapshot(TimeGrid.between(self.time, self.time + HOUR))
        return sum(float(np.max(asset.power_range(snapshot)[1])) for asset in self.site.meter.assets)

    def _error(self, asset: str, name: str, moment: Instant) -> float:
        """An input's relative error. The weather swings slowly around its forecast, and prices are exact."""
        if (asset, name) not in self._swings:
            return self._errors[asset] * (name != "price")
        period, phase = self._swings[asset, name]
        return self.forecast_error * math.sqrt(2) * math.sin(2 * math.pi * (moment / period + phase))

    def draw_noise(self) -> None:
        errors = self.noise * np.clip(self._random.standard_normal(len(self.site.assets)), -3, 3)
        self._errors = {
            name: e * (name not in self._exact) for name, e in zip(self.site.assets, errors, strict=True)
        }
        self._instruments.draw_noise()

    def command(self, asset: str, values: Mapping[str, float], valid_until: Instant) -> str | None:
        """Take a setpoint, as a PLC would. Returns the reason if it is refused."""
        expected = self.site.assets[asset].setpoints if asset in self.site.assets else {}
        if not expected or values.keys() != expected.keys():
            return f"expected values for {', '.join(expected) or 'another asset'}"
        if valid_until <= self.time:
            return "expired"
        if outage := self._machines.outages.get(asset):
            return REASONS[outage.signal]
        self._untouched.discard(asset)
        before = self._commands.get(asset, ({}, 0.0))[0]
        self._commands[asset] = ({name: float(value) for name, value in values.items()}, valid_until)
        if self._commands[asset][0] != before:
            self._last_change = self.time
        return None

    def notify(self, topic: str, body: Any) -> None:
        """The plant hears of new orders as the service does."""
        self.states = self.site.notified(self.time, self.states, topic, body)
        self.notices.append((self.time, topic, body))

    def stall(self, asset: str, seconds: float, unit: str | None = None) -> None:
        """Make a batch unit, or one unit of a route, lose time."""
        self._stalls[asset, f"{unit}_stalled" if unit else "stalled"] = self.time + seconds

    def trip(self, asset: str, seconds: float) -> None:
        """Stop an asset by a fault. It forgets its setpoint, and refuses new ones meanwhile."""
        stopped = self._commanded[asset].safe_setpoints(self._now())
        self._drop_out(asset, Outage("fault", self.time + seconds, stopped))

    def take_local(self, asset: str, seconds: float, on: bool | None = None) -> None:
        """An operator takes an asset over, and leaves it as it is, stops it or runs it at its full rate."""
        taken, snapshot = self._commanded[asset], self._now()
        values = self._setpoints(taken, snapshot) if on is None else taken.safe_setpoints(snapshot)
        if on:
            values |= {"on": 1.0} | ({"rate": taken.rate.high} if isinstance(taken, HasRate) else {})
            values |= {key: value for key, value in (("state", 1.0), ("standby", 0.0)) if key in values}
        self._drop_out(asset, Outage("local", self.time + seconds, values))

    def add_load(self, kw: float, seconds: float, circuit: str | None = None) -> None:
        """Switch on a load that the site file does not list, behind a circuit if one is named."""
        self._loads = [
            (kw, self.time + seconds, circuit),
            *(load for load in self._loads if load[1] > self.time),
        ]
        self._last_change = self.time

    def _drop_out(self, asset: str, outage: Outage) -> None:
        self._machines.outages[asset] = outage
        self._commands.pop(asset, None)
        self._untouched.discard(asset)
        self._last_change = self.time

    def next_news(self) -> Instant:
        """When its readings next jump unasked. A clock that moves in long ticks should stop there too."""
        self._switch()
        snapshot = self.site.at_moment(self.time, self.states)
        moments = [*self._changes(), *(until for _, until in self._commands.values())]
        moments += [asset.phase_end(snapshot) for asset in self.site.having(HasPhases).values()]
        if self.imperfections.meter != "live":  # the first whole minute after a change shows all of it
            moments += [(self._last_change // MINUTE + minutes) * MINUTE for minutes in (1, 2)]
        return min((moment for moment in moments if moment > self.time), default=math.inf)

    def _changes(self) -> list[Instant]:
        return [*self._machines.changes(), *(until for _, until, _ in self._loads)]

    def advance(self, now: Instant) -> list[SimulationResult]:
        """Run up to now. An asset whose setpoint expires on the way goes to its safe state then."""
        step = self.site.control.step
        boundaries = np.arange(floor_to(self.time, step, self.site.zone), now, step).tolist()
        ends = [*(until for _, until in self._commands.values()), *self._stalls.values(), *boundaries, now]
        self._instruments.is_due &= now <= self.time
        slices = []
        while self.time < now:
            self._switch()
            changes = self._changes()
            end = min(end for end in (*ends, *changes) if end > self.time)
            slices.append(self._simulate(TimeGrid.between(self.time, end), (self.time + end) / 2))
            self.time, self.states = end, slices[-1].states
            self._last_change = end if end in changes else self._last_change
            self._instruments.count(slices[-1])
            self._turn_outages()
        return slices

    def _turn_outages(self) -> None:
        """End the outages that are over, and begin the random ones that are due."""
        machines, seconds = self._machines, self.imperfections.outage
        machines.outages = {name: out for name, out in machines.outages.items() if out.until > self.time}
        for (name, signal), start in list(machines.coming.items()):
            if start <= self.time:
                (self.trip if signal == "fault" else self.take_local)(name, seconds)
                machines.draw_outage(name, signal, self.time + seconds)

    def present(self) -> SimulationResult:
        """What it truly does at this moment."""
        self._switch()
        return self._simulate(TimeGrid.between(self.time, self.time + INSTANT), self.time)

    def readings(self) -> dict[tuple[str, str], float | int | bool]:
        """What the plant would report now. A meter that reports once a minute is absent in between."""
        result = self.present()
        reported = {name: asset.readings(result) for name, asset in self.site.having(Measured).items()}
        reported[METER] = self._instruments.meter(reported[METER]["power"])
        readings = {}
        for (asset, name), signal in self._signals.items():
            if isinstance(source := self.site.assets[asset].inputs.get(name), Live):
                value = (result.snapshot.series[asset][name][0] - source.offset) / source.to_inner_unit
            elif name in REASONS:
                if not self.imperfections.reports_outages:
                    continue
                outage = self._machines.outages.get(asset)
                value = outage is not None and outage.signal == name
            elif asset == METER and name not in reported[METER]:
                continue
            else:
                value = self._instruments.read((asset, name), reported[asset][name])
            readings[asset, name] = signal.to_json(round(value, 5))
        return readings

    def _now(self) -> Snapshot:
        return self.site.snapshot(TimeGrid.between(self.time, self.time + INSTANT), self.states)

    def _setpoints(self, asset: Controllable, snapshot: Snapshot) -> dict[str, float]:
        if outage := self._machines.outages.get(asset.name):
            return dict(outage.setpoints)
        if asset.name in self._untouched:
            return asset.initial_setpoints(snapshot)
        values, until = self._commands.get(asset.name, ({}, -np.inf))
        return dict(values) if until > snapshot.grid.start else asset.safe_setpoints(snapshot)

    def _switch(self) -> None:
        snapshot = self.site.at_moment(self.time, self.states)
        for asset in self._switchable.values():
            self._machines.switch(asset, self._setpoints(asset, snapshot)["on"] > 0.5, snapshot)

    def _unlisted_kw(self, moment: Instant) -> float:
        swinging = self._swinging_kw * (1 + math.sin(2 * math.pi * moment / _UNLISTED_PERIOD) / 2)
        return (
            self.imperfections.unlisted_kw + swinging + sum(kw for kw, end, _ in self._loads if end > moment)
        )

    def _unlisted_behind(self, circuit: str, moment: Instant) -> float:
        inner = sum(self._unlisted_behind(name, moment) for name in self._circuits[circuit].nested)
        return inner + sum(kw for kw, end, place in self._loads if end > moment and place == circuit)

    def _simulate(self, grid: TimeGrid, middle: Instant) -> SimulationResult:
        """A ramp is a straight line within the grid, so its value at the `middle` is its mean."""
        snapshot = self.site.snapshot(grid, self.states)
        actual = {}
        for name, asset in self._commanded.items():
            values = asset.disturbed(self._setpoints(asset, snapshot), self._errors[name])
            actual[name] = values | self._machines.deviations(asset, values.get("on", 0) > 0.5, middle)
        for (name, key), until in self._stalls.items():
            actual[name][key] = float(grid.start < until)
        actual[METER] = {"error": self._errors[METER]}
        if unlisted_kw := self._unlisted_kw(middle):
            actual[METER][UNLISTED] = unlisted_kw
        for name in self._circuits:
            actual[name] = {UNLISTED: self._unlisted_behind(name, middle)}
        series = {
            asset: {
                name: values * (1 + self._error(asset, name, grid.start)) for name, values in named.items()
            }
            for asset, named in snapshot.series.items()
        }
        setpoints = {
            asset: {name: np.array([value]) for name, value in named.items()}
            for asset, named in actual.items()
        }
        return advance_truly(self.site, replace(snapshot, series=series), setpoints)
