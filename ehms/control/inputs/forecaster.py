"""Learns what the site file cannot know from the quarter-hourly record, and takes users' own forecasts."""

import json
import zlib
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from ehms.assets.meter.physics import FORECAST_ERROR, GAIN, METER, UNEXPLAINED, Meter
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError, suggest
from ehms.history.recorder import Recorder
from ehms.plugin.capabilities import Unplanned
from ehms.plugin.messages import Forecast, Key
from ehms.series.clock import DAY, HOUR, Instant
from ehms.series.expectation import Knowledge
from ehms.series.forecast import QUARTER, REMEMBERED, forecast, wall_seconds
from ehms.series.grid import Array, TimeGrid
from ehms.series.intervals import Series
from ehms.series.sources import Live
from ehms.site.site import Site
from ehms.tariff.energy.physics import ENERGY
from ehms.units import factor, offset

PRICE = (ENERGY, "price")
_REACH = 8 * DAY
# Quarter-hours that must be on record before a forecast, or a margin, rests on them.
_ENOUGH, _ENOUGH_ERRORS = 88, 12
# The margin covers this share of the surprises of so many days, within so long of the same time of day.
_COVERED, _ERRORS_KEPT, _NEARBY = 0.98, 14 * DAY, 2 * HOUR


class Forecaster:
    def __init__(self, site: Site, record: Recorder, now: Instant) -> None:
        self.site, self.record, history = site, record, record.history
        self.knowledge: dict[Key, Knowledge] = {}
        self.prices = history.prices(now - REMEMBERED)
        saved = (history.load("forecasts") or (0, {}))[1]
        self._told = {
            (asset, name): Series.of(intervals)
            for asset, name, unit, intervals in saved.get("told", ())
            if (source := site.inputs.get((asset, name))) and source.inner_unit == unit
        }
        # What was unexplained under other loads may be explained by now.
        self._loads = zlib.crc32(
            json.dumps([sorted(site.assets), site.document.data.get("background")]).encode()
        )
        self._since = saved.get("since", 0.0) if saved.get("loads", self._loads) == self._loads else now
        self._save(now)
        self._unplanned = site.having(Unplanned)
        learnt = {(name, key) for name, asset in self._unplanned.items() for key in asset.learnt_inputs}
        self._measured = [
            key
            for key, source in site.inputs.items()
            if key != PRICE and (isinstance(source, Live) or key in learnt)
        ]
        self._past: dict[Key, deque[tuple[Instant, float]]] = {}
        for key in (*self._measured, (METER, "power"), (METER, UNEXPLAINED), (METER, FORECAST_ERROR)):
            rows = history.summaries(*key, max(now - REMEMBERED, self._since * (key[0] == METER)), now)
            self._past[key] = deque(((start, mean) for start, _, mean in rows), round(REMEMBERED / QUARTER))
        self._learnt_at: Instant | None = None
        self._foreseen: Series | None = None
        self.tend(now)

    def derived(self, played: SimulationResult) -> dict[Key, Array]:
        """What no signal reports, and the record must hold to forecast from."""
        values = {
            (METER, UNEXPLAINED): played.meter.grid_kw - sum(played.loads.power.values(), played.zeros())
        }
        unplanned = played.meter.grid_kw - sum(
            (kw for name, kw in played.loads.power.items() if name not in self._unplanned), played.zeros()
        ) * (1 + self.site.meter.gain(played.snapshot))
        for name, asset in self._unplanned.items():
            unplanned = np.where(asset.is_held_back(played), np.nan, unplanned)
            for key, observed in asset.observed_inputs(played).items():
                if not isinstance(asset.inputs[key], Live):
                    values[name, key] = observed
        if self._foreseen:
            values[METER, FORECAST_ERROR] = unplanned - self._foreseen.at(played.grid.starts)
        return values

    def foresee(self, snapshot: Snapshot) -> None:
        """Note what a plan takes the unplanned load to be, so that its error can be measured."""
        loads = (asset.power_range(snapshot)[0] for asset in self._unplanned.values())
        kw = self.site.meter.unexplained_kw(snapshot) + sum(loads, 0.0) * (1 + self.site.meter.gain(snapshot))
        self._foreseen = Series(snapshot.grid.starts, snapshot.grid.ends, kw)

    def remember(self, summaries: Iterable[Any]) -> None:
        for asset, signal, start, _, mean, *_ in summaries:
            if (past := self._past.get((asset, signal))) is not None:
                while past and past[-1][0] >= start:  # the clock was set back
                    past.pop()
                past.append((start, mean))

    def take_prices(self, now: Instant, series: Series) -> bool:
        """Whether any of them is news."""
        merged = self.prices.overlaid(series)
        if np.array_equal(self.prices.at(merged.starts), merged.values):
            return False
        self.prices, self._learnt_at = merged.during(now - REMEMBERED, np.inf), None
        return True

    def take(self, now: Instant, message: Forecast) -> None:
        """Raises InputError to refuse it."""
        if (source := self.site.inputs.get(key := (message.asset, message.input))) is None:
            names = ["/".join(own) for own in self.site.inputs]
            raise InputError(f"the site has no input '{'/'.join(key)[:200]}'{suggest('/'.join(key), names)}")
        units = (message.unit, source.inner_unit)
        series = message.series.scaled(factor(*units), offset(*units))
        if not source.signed and series.values.min() < 0:
            raise InputError(f"{'/'.join(key)} cannot be negative")
        series = self._told[key].overlaid(series) if key in self._told else series
        self._told[key], self._learnt_at = series.during(now - DAY, now + 4 * _REACH), None
        self._save(now)

    def tend(self, now: Instant) -> None:
        """Learn afresh each hour. The very latest measurements correct each plan by way of the states."""
        if self._learnt_at is not None and now // HOUR == self._learnt_at // HOUR:
            return
        self._learnt_at, span = (
            now,
            (now - DAY - HOUR, now + self.site.control.horizon + self.site.control.look_beyond + DAY),
        )
        learnt = {key: self._of_input(key, span) for key in self._measured} | self._of_meter(span)
        learnt[PRICE] = self._of_prices(span)
        self.knowledge.clear()
        for key in learnt.keys() | self._told.keys():
            told, own = self._told.get(key), learnt.get(key)
            if told and key[1] == "price":  # a real price outranks any forecast of it
                own = own.overlaid(told) if own else told
                told = None
            told = self.prices if key == PRICE else told
            if told or own:
                self.knowledge[key] = Knowledge(told, own)

    def _series(self, key: Key) -> Series:
        starts, values = np.array(self._past[key]).reshape(-1, 2).T
        return Series(starts, starts + QUARTER, values)

    def _learn(self, past: Series, span: tuple[Instant, Instant]) -> Series | None:
        return forecast(past, *span, self.site.zone, by_latest=False) if len(past) >= _ENOUGH else None

    def _of_input(self, key: Key, span: tuple[Instant, Instant]) -> Series | None:
        source, past = self.site.inputs[key], self._series(key)
        return self._learn(
            past.scaled(source.to_inner_unit, source.offset) if isinstance(source, Live) else past, span
        )

    def _of_prices(self, span: tuple[Instant, Instant]) -> Series | None:
        """Only from a feed. A few hours' prices, as from a utility's event, say nothing of other days."""
        end = self.prices.ends[-1] if self.prices else 0.0
        recent = self.prices.during(end - 3 * DAY, end)
        if (recent.ends - recent.starts).sum() < 2 * DAY - HOUR or end < span[0] - _REACH:
            return None
        return forecast(self.prices, max(end, span[0]), span[1], self.site.zone)

    def _of_meter(self, span: tuple[Instant, Instant]) -> dict[Key, Series | None]:
        unexplained = self._series((METER, UNEXPLAINED))
        kw = self._series((METER, "power")).at(unexplained.starts) - unexplained.values
        explained = Series(unexplained.starts, unexplained.ends, np.nan_to_num(kw))
        gain = _gain(explained, unexplained)
        rest = Series(explained.starts, explained.ends, unexplained.values - gain * explained.values)
        profile = self._learn(rest, span)
        return {
            (METER, UNEXPLAINED): profile,
            (METER, GAIN): Series.of([(*span, gain)]) if profile else None,
            (METER, FORECAST_ERROR): self._margins(span),
        }

    def _margins(self, span: tuple[Instant, Instant]) -> Series | None:
        """For each hour, by how much the load has passed what the latest plan foresaw at that time of day."""
        past = self._series((METER, FORECAST_ERROR)).during(span[0] - _ERRORS_KEPT, np.inf)
        if len(past) < _ENOUGH_ERRORS:
            return None
        clock, by_hour = wall_seconds(past.starts, self.site.zone), []
        for middle in (np.arange(24) + 0.5) * HOUR:
            near = past.values[np.abs((clock - middle + DAY / 2) % DAY - DAY / 2) <= _NEARBY]
            errors = np.sort(near if len(near) >= _ENOUGH_ERRORS else past.values)
            by_hour.append(max(errors[int(_COVERED * len(errors))], 0.0))
        grid = TimeGrid.covering(span[0], HOUR, span[1] - span[0], self.site.zone)
        hours = (wall_seconds(grid.starts, self.site.zone) % DAY // HOUR).astype(int)
        return Series(grid.starts, grid.ends, np.array(by_hour)[hours])

    def _save(self, now: Instant) -> None:
        told = [[*key, self.site.inputs[key].inner_unit, own.intervals()] for key, own in self._told.items()]
        self.record.save("forecasts", now, {"told": told, "loads": self._loads, "since": self._since})


def _gain(explained: Series, unexplained: Series) -> float:
    """How the unexplained load rises with the explained. What repeats each day says nothing of that."""
    ours, theirs = (own.values - own.at(own.starts - DAY) for own in (explained, unexplained))
    ours, theirs = ours[~np.isnan(ours)], theirs[~np.isnan(ours)]
    if len(ours) < _ENOUGH_ERRORS or not (ours @ ours) * (theirs @ theirs):
        return 0.0
    fit = (ours @ theirs) ** 2 / (ours @ ours) / (theirs @ theirs)
    return Meter.believed(float(fit * (ours @ theirs) / (ours @ ours)))
