"""Quarter-hourly means of every signal, which outlast the samples and feed the forecasts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ehms.assets.meter.physics import METER
from ehms.control.inputs.metering import BOOKED
from ehms.domain.result import SimulationResult
from ehms.history.recorder import Recorder
from ehms.history.store import History
from ehms.plugin.messages import Key
from ehms.series.forecast import QUARTER
from ehms.series.grid import Array, TimeGrid
from ehms.tariff.energy.physics import ENERGY

PRICE, OTHER_COSTS = (METER, "price"), (METER, "other_costs")


def money_flows(result: SimulationResult) -> dict[tuple[str, str], Array]:
    """The energy price, the price per kWh with all other charges, and the hourly cost of fuel and wear."""
    return {
        (ENERGY, "price"): result.snapshot.series[ENERGY]["price"],
        PRICE: result.bill.price,
        OTHER_COSTS: result.zeros() + result.bill.other_costs / result.grid.hours.sum(),
    }


class Summaries:
    """The meter's means are kept apart, because a counter closes its quarter-hour later than the clock."""

    def __init__(self, record: Recorder, checkpoint: dict[str, Any]) -> None:
        self.record = record
        quarter, running = checkpoint.get("quarter", 0.0), checkpoint.get("running", ())
        self._signals = _Means(quarter, [row for row in running if tuple(row[:2]) not in BOOKED])
        self._meter = _Means(
            checkpoint.get("meter_quarter", quarter), [row for row in running if tuple(row[:2]) in BOOKED]
        )

    def checkpoint(self) -> dict[str, Any]:
        running = [[*key, *sums] for key, sums in (self._signals.running | self._meter.running).items()]
        return {"quarter": self._signals.quarter, "meter_quarter": self._meter.quarter, "running": running}

    def add(
        self,
        grid: TimeGrid,
        values: Mapping[Key, Array],
        metered: Iterable[tuple[TimeGrid, Mapping[Key, Array]]],
    ) -> list[Any]:
        """Add a tick's values, and the meter's spans that are final. Returns the rows that have ended."""
        rows = self._signals.add(grid, {key: row for key, row in values.items() if key not in BOOKED})
        for span, booked in metered:
            rows += self._meter.add(span, booked)
        if rows:
            self.record.write(History.add_summaries, rows)
        return rows


class _Means:
    def __init__(self, quarter: float, running: list[Any]) -> None:
        self.quarter = quarter
        self.running = {(row[0], row[1]): row[2:] for row in running}
        """Per signal: the seconds known, the sum over them, the lowest and the highest."""

    def add(self, grid: TimeGrid, values: Mapping[Key, Array]) -> list[Any]:
        """No step of the grid may span two quarter-hours. Returns the rows of those that have ended."""
        rows, quarters = [], grid.starts // QUARTER * QUARTER
        table = np.array(list(values.values())).reshape(len(values), len(grid))
        for quarter in np.unique(quarters).tolist():
            rows += self._turn_to(quarter)
            within, seconds = table[:, quarters == quarter], np.diff(grid.edges)[quarters == quarter]
            columns = (
                ~np.isnan(within) @ seconds,
                np.nan_to_num(within) @ seconds,
                np.fmin.reduce(within, 1),
                np.fmax.reduce(within, 1),
            )
            for key, (known, total, low, high) in zip(values, np.array(columns).T.tolist(), strict=True):
                if known:
                    old = self.running.get(key, (0, 0, low, high))
                    self.running[key] = [old[0] + known, old[1] + total, min(old[2], low), max(old[3], high)]
        return rows + self._turn_to(grid.end // QUARTER * QUARTER)

    def _turn_to(self, quarter: float) -> list[Any]:
        if quarter == self.quarter:
            return []
        rows = [
            [*key, self.quarter, seconds, total / seconds, *ends]
            for key, (seconds, total, *ends) in self.running.items()
        ]
        self.quarter, self.running = quarter, {}
        return rows
