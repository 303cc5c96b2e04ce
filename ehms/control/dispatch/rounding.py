"""Keeps meaningless digits and changes from the plant: rounds setpoints, and applies the deadband."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ehms.control.dispatch.trial import offences, tried
from ehms.control.inputs.estimator import Estimator
from ehms.domain.limit import Limit
from ehms.domain.snapshot import Snapshot
from ehms.planning.plan import Values
from ehms.plugin.capabilities import Electrical, Resource, WorksInLots
from ehms.series.clock import Instant
from ehms.series.grid import TimeGrid

# A setpoint keeps this many digits of its range. With fewer, a store would drift from its plan.
_DIGITS = 6
# No power is set more finely than a watt.
_KW_DECIMALS = 3
# A value within this share of its range from zero is the solver's noise.
_NOISE = 1e-5
# A setpoint that must match another asset's is moved by no more than this share of its range.
_MATCHED = 2e-8


class Rounding:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.site = estimator, estimator.site
        self._last: tuple[Values, Values] = ({}, {})
        """The setpoints that were last rounded, and the result."""
        self._moment: Snapshot | None = None
        unstorable = {name for name, store in self.site.having(Resource).items() if not store.is_storable}
        self._matched = {
            asset.name
            for asset in self.site.commanded
            if isinstance(asset, WorksInLots) or unstorable & {*asset.most_made, *asset.most_taken}
        }
        """The assets of which another takes exactly what they yield, now or in a later batch."""

    def rounded(self, setpoints: Values, until: Instant) -> Values:
        """Each number goes to the nearest value, or else down or up, whichever the physics allows."""
        before, result = self._last
        result = {asset: result[asset] for asset, values in setpoints.items() if before.get(asset) == values}
        for direction in (round, math.floor, math.ceil):
            left = {asset: values for asset, values in setpoints.items() if asset not in result}
            tidy = {asset: self._round(asset, values, direction) for asset, values in left.items()}
            broken: set[tuple[str, str]] = set()
            if tidy != left:
                broken = self._broken({**setpoints, **tidy}, until)
                broken -= self._broken(setpoints, until) if broken else set()
            result |= {asset: tidy[asset] for asset in tidy.keys() - {asset for asset, _ in broken}}
        self._last = setpoints, {**setpoints, **result}
        return self._last[1]

    def with_deadband(
        self, planned: Values, in_force: Values, until: Instant, limits: list[Limit], exempt: Collection[str]
    ) -> Values:
        """The plan's setpoints, but with those in force where they differ little and that breaks nothing."""
        deadband, ranks, values = self.site.control.deadband, self.site.ranks, planned
        reserve, offended = self.site.reserve, None
        for asset, named in planned.items():
            share = deadband.get(asset, 0.0) if isinstance(deadband, dict) else deadband
            if not share or asset not in in_force or asset in exempt or (reserve and asset == reserve.name):
                continue
            kept = dict(named)
            for name, new in named.items():
                old, span = in_force[asset][name], self._span(asset, name, new)
                is_number = self.site.assets[asset].setpoints[name].kind == "number"
                if is_number and old * new > 0 and abs(new - old) < share * span and abs(new) > _NOISE * span:
                    kept[name] = old
            if kept == named:
                continue
            if offended is None:
                offended = offences(tried(self.estimator, planned, until, limits), ranks)
            if offences(tried(self.estimator, {**values, asset: kept}, until, limits), ranks) <= offended:
                values = {**values, asset: kept}
        return values

    def _span(self, asset: str, name: str, value: float) -> float:
        """The greatest size that a setpoint can have, or that of its value if the asset does not tell."""
        model = self.site.assets[asset]
        signal = model.setpoints[name]
        if math.isfinite(signal.highest):
            return max(signal.highest, abs(value))
        if signal.unit == "kW" and isinstance(model, Electrical):
            ends = model.power_range(self._snapshot())
            return max(abs(value), *(float(np.abs(kw).max()) for kw in ends))
        return abs(value)

    def _snapshot(self) -> Snapshot:
        now = self.estimator.time
        if self._moment is None or self._moment.grid.start != now:
            self._moment = self.estimator.snapshot_on(TimeGrid.between(now, now + 1))
        return self._moment

    def _round(self, asset: str, values: dict[str, Any], direction: Callable[[float], int]) -> dict[str, Any]:
        tidy = dict(values)
        for name, value in values.items():
            signal = self.site.assets[asset].setpoints[name]
            if signal.kind != "number":
                continue
            if float(value).is_integer():
                tidy[name] = value + 0.0  # no negative zero
                continue
            span = self._span(asset, name, value)
            span = span if math.isfinite(signal.highest) else max(span, 1.0)
            decimals = _DIGITS - 1 - math.floor(math.log10(span))
            decimals = min(decimals, _KW_DECIMALS) if signal.unit == "kW" else decimals
            is_noise = direction is round and abs(value) < _NOISE * span
            tidy[name] = 0.0 if is_noise else round(direction(value * 10**decimals) / 10**decimals, decimals)
            if asset in self._matched and abs(tidy[name] - value) > _MATCHED * span:
                tidy[name] = value
        return tidy

    def _broken(self, setpoints: Values, until: Instant) -> set[tuple[str, str]]:
        violations = tried(self.estimator, setpoints, until).checks.violations
        return {(violation.asset, violation.rule) for violation in violations}
