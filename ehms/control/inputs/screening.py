"""Sets aside samples that cannot be true, and corrects those of a gateway whose clock is wrong."""

import math
from dataclasses import replace

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.operator.alarms import Alarms
from ehms.plugin.capabilities import Electrical
from ehms.plugin.messages import Key, Reading
from ehms.series.clock import DAY, Instant
from ehms.series.grid import TimeGrid
from ehms.site.site import Site

# A sample is believed up to this many times what the site file allows for.
_BELIEVED = 5.0
# A percentage cannot be misstated in the site file, so only the instrument's error is allowed for.
_BELIEVED_PERCENT = 1.1
# Seconds. A stamp further from our clock than this comes from a wrong clock or from a backlog.
_WRONG_CLOCK = 120.0
# Seconds for which such stamps are watched, to tell those two apart.
_LONG_ENOUGH = 5.0


class Screen:
    def __init__(self, site: Site, now: Instant, alarms: Alarms, latest: dict[Key, float]) -> None:
        self.alarms, self.signals, self.rules = alarms, site.signals(), site.signal_rules()
        snapshot = site.snapshot(TimeGrid.covering(now, site.control.step, 7 * DAY, site.zone))
        self._bounds = {
            key: (_BELIEVED_PERCENT if signal.unit == "%" else _BELIEVED) * signal.highest
            for key, signal in self.signals.items()
        }
        ranges = {name: asset.power_range(snapshot) for name, asset in site.having(Electrical).items()}
        peaks = (charge.peak_so_far or 0 for charge in site.demand_charges)
        stated = (site.spec.tariff.connection_limit or 0, *peaks)
        for asset, ends in (*ranges.items(), (METER, (*site.meter.whole_range(snapshot), *stated))):
            rated = max(float(np.abs(end).max()) for end in ends)
            for name in ("power", "output"):
                if name in site.assets[asset].signals and rated:
                    self._bounds[asset, name] = _BELIEVED * rated
        self.rated_kw = self._bounds[METER, "power"] / _BELIEVED
        """The most that the site file lets the meter read."""
        self.most_kw = self.rules[METER, "power"].max or self._bounds[METER, "power"]
        self._counts = {key: value for key, value in latest.items() if self.signals[key].counts_up}
        self._drops: dict[Key, float] = {}
        self._stamps: dict[Key, tuple[Instant, Instant, bool]] = {}

    def screened(self, now: Instant, reading: Reading) -> Reading:
        key = (reading.asset, reading.signal)
        if reading.retained:  # it is the latest change, as long as its gateway is alive
            reading = replace(reading, good=reading.good or bool(self.rules[key].fresh_with))
        elif abs(now - reading.time) > _WRONG_CLOCK or key in self._stamps:
            reading = self._on_our_clock(now, key, reading)
        if (reading.good or math.isnan(reading.value)) and (cause := self._doubt(key, reading.value)):
            self.alarms.note(
                now, f"set-aside:{'/'.join(key)}", f"{'/'.join(key)} read {reading.value:g}, {cause}"
            )
            return replace(reading, good=False)
        return reading

    def _doubt(self, key: Key, value: float) -> str | None:
        signal, rule = self.signals[key], self.rules[key]
        low, high = (0.0, 1.0) if signal.kind == "boolean" else (-self._bounds[key], self._bounds[key])
        low, high = low if rule.min is None else rule.min, high if rule.max is None else rule.max
        if not math.isfinite(value):
            return "which is no number, and was set aside"
        if not low <= value <= high:
            return f"and was set aside; only {low:g} to {high:g} is believed, unless `signals` says otherwise"
        if signal.counts_up:
            # One low reading is a glitch; a second that goes on from it is a reset.
            if value < self._counts.get(key, value) and value < self._drops.get(key, math.inf):
                self._drops[key] = value
                return f"after {self._counts[key]:g}, and was set aside"
            self._counts[key] = value
            self._drops.pop(key, None)
        return None

    def _on_our_clock(self, now: Instant, key: Key, reading: Reading) -> Reading:
        """Old stamps that keep pace with the present come from a slow clock, and not from a backlog."""
        if abs(lag := now - reading.time) <= _WRONG_CLOCK:
            del self._stamps[key]
            return reading
        then, stamp, is_wrong = self._stamps.setdefault(key, (now, reading.time, False))
        if now - then >= _LONG_ENOUGH:
            is_wrong = abs(lag - (then - stamp)) < 1.5 + (now - then) / 10
            self._stamps[key] = (now, reading.time, is_wrong)
        if not is_wrong and lag > 0:
            return reading
        way = f"{abs(lag) / 60:.0f} min {'slow' if lag > 0 else 'fast'}"
        self.alarms.note(
            now, "gateway-clock", f"the clock behind {'/'.join(key)} is {way}; times of arrival are used"
        )
        return replace(reading, time=now)
