"""Learns what the site file cannot know from the quarter-hourly record, and takes users' own forecasts."""

import json
import zlib
from collections import deque
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from ehms.assets.meter.physics import FORECAST_ERROR, GAIN, METER, UNEXPLAINED, Meter
from ehms.domain.result import SimulationResult
from ehms.domain.snapshot import Snapshot
from ehms.errors import InputError, suggest
from ehms.history.recorder import Recorder
from ehms.planning.lookahead.reach import look_beyond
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
# A price feed that ended longer ago than this is no longer extrapolated.
_REACH = 8 * DAY
# A forecast needs this many quarter-hours on record, which is nearly a day.
_ENOUGH = 88
# A margin or a gain needs this many.
_ENOUGH_ERRORS = 12
# The margin covers 98 % of the forecast errors of the last 14 days, within 2 h of the same time of day.
_COVERED = 0.98
_ERRORS_KEPT = 14 * DAY
_NEARBY = 2 * HOUR


class Forecaster:
    def __init__(self, site: Site, record: Recorder, now: Instant) -> None:
        self.site, self.record, history = site, record, record.history
        self._knowledge: dict[Key, Knowledge] = {}
        self.prices = history.prices(now - REMEMBERED)
        saved = (history.load("forecasts") or (0, {}))[1]
        self._received = {
            (asset, name): Series.of(intervals)
            for asset, name, unit, intervals in saved.get("told", ())
            if (source := site.inputs.get((asset, name))) and source.inner_unit == unit
        }
        # When the site file's loads change, the unexplained load on record no longer applies.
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
        self._is_outdated = True
        self._foreseen: Series | None = None
        self.tend(now)

    @property
    def knowledge(self) -> Mapping[Key, Knowledge]:
        """A read-only view of what is known of each input's future. It follows all later learning."""
        return MappingProxyType(self._knowledge)

    def derived(self, result: SimulationResult) -> dict[Key, Array]:
        """The quantities that forecasts are learnt from, but that no signal reports."""
        read, explained = result.meter.grid_kw, sum(result.loads.power.values(), result.zeros())
        values = {(METER, UNEXPLAINED): read - self.site.meter.borne_out(result, explained, read)}
        unplanned = result.meter.grid_kw - sum(
            (kw for name, kw in result.loads.power.items() if name not in self._unplanned), result.zeros()
        ) * (1 + self.site.meter.gain(result.snapshot))
        for name, asset in self._unplanned.items():
            unplanned = np.where(asset.is_held_back(result), np.nan, unplanned)
            for key, observed in asset.observed_inputs(result).items():
                if not isinstance(asset.inputs[key], Live):
                    values[name, key] = observed
        if self._foreseen:
            values[METER, FORECAST_ERROR] = unplanned - self._foreseen.at(result.grid.starts)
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
        """Whether any of the prices is new or changed."""
        merged = self.prices.overlaid(series)
        if np.array_equal(self.prices.at(merged.starts), merged.values):
            return False
        self.prices = merged.during(now - REMEMBERED, np.inf)
        self.expire()
        return True

    def received_prices(self, key: Key) -> Series:
        """The prices that came by message. For the energy price, a forecast does not count."""
        return self.prices if key == PRICE else self._received.get(key, Series.of([]))

    def take(self, now: Instant, message: Forecast) -> None:
        """Raises InputError to refuse it."""
        if (source := self.site.inputs.get(key := (message.asset, message.input))) is None:
            names = ["/".join(known) for known in self.site.inputs]
            raise InputError(f"the site has no input '{'/'.join(key)[:200]}'{suggest('/'.join(key), names)}")
        units = (message.unit, source.inner_unit)
        series = message.series.scaled(factor(*units), offset(*units))
        if not source.signed and series.values.min() < 0:
            raise InputError(f"{'/'.join(key)} cannot be negative")
        series = self._received[key].overlaid(series) if key in self._received else series
        self._received[key] = series.during(now - DAY, now + 4 * _REACH)
        self.expire()
        self._save(now)

    def expire(self) -> None:
        """Have the next `tend` learn the forecasts again."""
        self._is_outdated = True

    def tend(self, now: Instant) -> None:
        """Learn the forecasts if they have expired. Between times, the states correct each plan."""
        if not self._is_outdated:
            return
        self._is_outdated = False
        span = (now - DAY - HOUR, now + self.site.control.horizon + look_beyond(self.site, now) + DAY)
        learnt = {key: self._of_input(key, span) for key in self._measured} | self._of_meter(span)
        learnt[PRICE] = self._of_prices(span)
        self._knowledge.clear()
        for key in learnt.keys() | self._received.keys():
            received, predicted = self._received.get(key), learnt.get(key)
            if received and key[1] == "price":  # a real price outranks any forecast of it
                predicted = predicted.overlaid(received) if predicted else received
                received = None
            received = self.prices if key == PRICE else received
            if received or predicted:
                self._knowledge[key] = Knowledge(received, predicted)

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
        """Prices are forecast only from a steady feed. A few hours of them say nothing of other days."""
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
        received = [
            [*key, self.site.inputs[key].inner_unit, series.intervals()]
            for key, series in self._received.items()
        ]
        self.record.save("forecasts", now, {"told": received, "loads": self._loads, "since": self._since})


def _gain(explained: Series, unexplained: Series) -> float:
    """The regression slope of the unexplained load on the explained, weighted by the fit's R².

    Both are differenced over a day first, so that a shared daily pattern does not count.
    """
    x, y = (load.values - load.at(load.starts - DAY) for load in (explained, unexplained))
    x, y = x[~np.isnan(x)], y[~np.isnan(x)]
    if len(x) < _ENOUGH_ERRORS or not (x @ x) * (y @ y):
        return 0.0
    fit = (x @ y) ** 2 / (x @ x) / (y @ y)
    return Meter.believed(float(fit * (x @ y) / (x @ x)))
