"""A plant that obeys setpoints, on the site's own physics plus noise."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import States
from ehms.plugin.capabilities import FollowsWeather, Measured, Resource
from ehms.series.clock import HOUR, Instant, floor_to
from ehms.series.grid import TimeGrid
from ehms.series.sources import Live
from ehms.site.site import INSTANT, Site


class Plant:
    def __init__(
        self, site: Site, now: Instant, noise: float = 0.003, seed: int = 0, forecast_error: float = 0.0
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
        self.draw_noise()

    def saved(self) -> dict[str, Any]:
        random = self._random.bit_generator.state
        return {"states": self.states, "commands": self._commands, "errors": self._errors, "random": random}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.states, self._commands, self._errors = saved["states"], dict(saved["commands"]), saved["errors"]
        self._random.bit_generator.state = saved["random"]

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

    def command(self, asset: str, values: Mapping[str, float], valid_until: Instant) -> str | None:
        """Take a setpoint, as a PLC would. Returns the reason if it is refused."""
        expected = self.site.assets[asset].setpoints if asset in self.site.assets else {}
        if not expected or values.keys() != expected.keys():
            return f"expected values for {', '.join(expected) or 'another asset'}"
        if valid_until <= self.time:
            return "expired"
        self._commands[asset] = ({name: float(value) for name, value in values.items()}, valid_until)
        return None

    def notify(self, topic: str, body: Any) -> None:
        """The plant hears of new orders as the service does."""
        self.states = self.site.notified(self.time, self.states, topic, body)
        self.notices.append((self.time, topic, body))

    def stall(self, asset: str, seconds: float, unit: str | None = None) -> None:
        """Make a batch unit, or one unit of a route, lose time."""
        self._stalls[asset, f"{unit}_stalled" if unit else "stalled"] = self.time + seconds

    def advance(self, now: Instant) -> list[SimulationResult]:
        """Run up to now. An asset whose setpoint expires on the way goes to its safe state then."""
        step = self.site.control.step
        boundaries = np.arange(floor_to(self.time, step, self.site.zone), now, step).tolist()
        ends = [*(until for _, until in self._commands.values()), *self._stalls.values(), *boundaries]
        expiries = {end for end in ends if self.time < end < now}
        slices = []
        for end in sorted(expiries | {now}) if now > self.time else []:
            slices.append(self._simulate(TimeGrid.between(self.time, end)))
            self.time, self.states = end, slices[-1].states
        return slices

    def readings(self) -> dict[tuple[str, str], float | int | bool]:
        result = self._simulate(TimeGrid.between(self.time, self.time + INSTANT))
        reported = {name: asset.readings(result) for name, asset in self.site.having(Measured).items()}
        readings = {}
        for (asset, name), signal in self._signals.items():
            if isinstance(source := self.site.assets[asset].inputs.get(name), Live):
                value = (result.snapshot.series[asset][name][0] - source.offset) / source.to_inner_unit
            else:
                value = reported[asset][name]
            readings[asset, name] = signal.to_json(round(value, 5))
        return readings

    def _simulate(self, grid: TimeGrid) -> SimulationResult:
        snapshot, setpoints = self.site.snapshot(grid, self.states), {}
        for asset in self.site.commanded:
            values, until = self._commands.get(asset.name, ({}, -np.inf))
            values = values if until > grid.start else asset.safe_setpoints(snapshot)
            actual = asset.disturbed(values, self._errors[asset.name])
            setpoints[asset.name] = {name: np.array([value]) for name, value in actual.items()}
        for (name, key), until in self._stalls.items():
            setpoints[name][key] = np.array([float(grid.start < until)])
        series = {
            asset: {
                name: values * (1 + self._error(asset, name, grid.start)) for name, values in named.items()
            }
            for asset, named in snapshot.series.items()
        }
        snapshot = replace(snapshot, series=series)
        return self.site.advance(snapshot, {**setpoints, METER: {"error": np.array([self._errors[METER]])}})
